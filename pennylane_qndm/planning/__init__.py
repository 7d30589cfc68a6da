"""Turns the derivatives wanted of a tape into tasks, and their estimates into results."""
