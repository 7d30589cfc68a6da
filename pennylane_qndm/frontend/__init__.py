"""From the user's call to a request: autodiff, and the public transforms."""
