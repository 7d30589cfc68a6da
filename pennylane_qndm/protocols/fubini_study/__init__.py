"""The two ways to read an entry of the metric."""
