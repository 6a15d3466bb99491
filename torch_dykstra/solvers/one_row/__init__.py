"""one_row"""

from .l1_ball import L1_BALL
from .solver import SOLVER

__all__ = ["L1_BALL", "SOLVER"]
