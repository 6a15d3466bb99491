"""One row and a box: the continuous quadratic knapsack problem, by variable fixing (Kiwiel 2008).

With the row's multiplier y, the answer is x = clip(z - y a / w). So the work is to find the root y
of aᵀx = b. For each line along the row, `knapsack.find_root` takes these steps:

1. List the entries that y can move (`_list_candidates`, `_admit`).
2. If the row is an inequality that holds at y = 0, stop.
3. Find y as if the undecided entries had no bounds (`_unbounded_root`).
4. Clip them, and sum the row (`_evaluate`). If it is met, stop.
5. The residual's sign says which way y has yet to go. Fix the entries that are clipped on that
   side (`_fix`), and go back to 3.

`kernel.py` runs that over a batch, and has the adjoint. A lone l1 ball is the same problem in the
entries' magnitudes (Duchi et al. 2008): see `l1_kernel.py`.

It gives up on data that are not finite, a weight of 0, an empty set, and an answer that overflows.
"""

from .l1_ball import L1_BALL
from .solver import SOLVER

__all__ = ["L1_BALL", "SOLVER"]
