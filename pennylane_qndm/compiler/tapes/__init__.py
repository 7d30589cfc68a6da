"""Rewrites a user's tape into a form that QNDM can differentiate."""
