"""The rounding of floating-point numbers. Kernels import this file, so it imports no other."""

EPS = 2.0**-52
"""Of float64."""
