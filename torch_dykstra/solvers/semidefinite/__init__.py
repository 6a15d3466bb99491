"""semidefinite"""

from .solver import SOLVER

__all__ = ["SOLVER"]
