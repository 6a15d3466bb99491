"""A lone curved set, whose own projection is the answer.

1. On the CPU, a ball or a second-order cone goes to a kernel with its formula (`round_kernel.py`).
   That gives up on data that are not finite, a negative radius, a slope that is 0 or extreme, and
   an answer that overflows. `lone_set.py` runs it, and the l1 ball's too.
2. Any other set, device or sample goes to the set's own `project`, and to its Jacobian product in
   the backward pass (`solver.py`). That never gives up.
"""

from .round_sets import BALL_OR_CONE
from .solver import SOLVER, applies

__all__ = ["BALL_OR_CONE", "SOLVER", "applies"]
