"""rate_limits"""

from .reference import REFERENCE
from .solver import SOLVER

__all__ = ["REFERENCE", "SOLVER"]
