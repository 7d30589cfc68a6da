"""The end of a circuit: its last gates, its measurements, and what their results mean."""
