"""matrix_inequalities"""

from .solver import SOLVER

__all__ = ["SOLVER"]
