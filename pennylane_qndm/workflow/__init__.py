"""Fitting into PennyLane: transforms, requests, the device, registration and fallback."""
