"""isotonic"""

from .solver import SOLVER

__all__ = ["SOLVER"]
