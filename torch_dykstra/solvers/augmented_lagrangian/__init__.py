"""augmented_lagrangian"""

from .solver import BRIEF, SOLVER

__all__ = ["BRIEF", "SOLVER"]
