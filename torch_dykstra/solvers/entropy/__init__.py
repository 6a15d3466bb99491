"""entropy"""

from .sinkhorn import SINKHORN
from .solver import SOLVER

__all__ = ["SINKHORN", "SOLVER"]
