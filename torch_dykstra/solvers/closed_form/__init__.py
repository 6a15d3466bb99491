"""A lone curved set, whose own projection is the answer.

`solver.py` calls the set's `project`, and its Jacobian product, on any device. It never gives up.
`lone_set.py` is the base of the compiled solvers for such a set.
"""

from .solver import SOLVER, applies

__all__ = ["SOLVER", "applies"]
