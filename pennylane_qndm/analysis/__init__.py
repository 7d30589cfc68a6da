"""What a derivative costs, and how far to trust it."""
