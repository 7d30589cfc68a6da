"""Brings a user's tape to a form that can be served."""
