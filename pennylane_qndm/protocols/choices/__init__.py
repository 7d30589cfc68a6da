"""Chooses how each part of an observable is read, and divides the shots between the parts."""
