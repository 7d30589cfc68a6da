"""Predicts the error of each way to measure, chooses among them, and divides the shots."""
