"""shared_rows"""

from .solver import SOLVER

__all__ = ["SOLVER"]
