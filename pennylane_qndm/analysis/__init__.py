"""What a derivative costs, and how that compares with other methods."""
