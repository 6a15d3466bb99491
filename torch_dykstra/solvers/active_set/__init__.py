"""active_set"""

from .small_solver import SMALL
from .solver import SOLVER

__all__ = ["SMALL", "SOLVER"]
