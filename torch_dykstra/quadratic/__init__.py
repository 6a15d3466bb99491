"""Quadratic programs over the sets: exactly, or by the fast gradient method."""

from .program import fast_gradient, solve_qp
from .result import QuadraticResult

__all__ = ["QuadraticResult", "fast_gradient", "solve_qp"]
