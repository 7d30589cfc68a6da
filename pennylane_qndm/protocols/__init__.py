"""The ways to measure derivatives of one observable. ``tasks.py`` says what each provides."""
