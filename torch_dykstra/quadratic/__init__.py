"""Strongly convex quadratic programs, by the fast gradient method over the projection."""

from .program import fast_gradient
from .result import QuadraticResult

__all__ = ["QuadraticResult", "fast_gradient"]
