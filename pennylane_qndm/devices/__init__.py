"""What each device can do, and running circuits on it."""
