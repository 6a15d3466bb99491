"""dual_newton"""

from .solver import SOLVER

__all__ = ["SOLVER"]
