"""Optimisers that PennyLane lacks."""
