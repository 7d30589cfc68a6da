"""Estimates the slope of G(λ) from a few detector readings. Nothing here builds a circuit."""
