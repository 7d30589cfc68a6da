"""Reading the slope of G(λ) from a few detector readings. NumPy and SciPy alone."""
