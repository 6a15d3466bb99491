"""conic"""

from .solver import RUNNING_SUMS, SOLVER

__all__ = ["RUNNING_SUMS", "SOLVER"]
