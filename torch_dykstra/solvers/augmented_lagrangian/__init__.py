"""The semismooth Newton augmented Lagrangian method, for every set and objective, in torch.

After Li, Sun and Toh's QSDPNAL, with a penalty for each constraint as in Hermans, Themelis and
Patrinos's QPALM. It is slower than the kernels, but indifferent to rank and degeneracy, and it
needs only a set's projection. Samples step together, each in its own round (`rounds.py`):

1. Start from `z`, or from a guess at the multipliers (`start.py`).
2. Take a Newton step on the augmented Lagrangian (`lagrangian.py`, `curvature.py`), as far as the
   minimiser along it (`line_search.py`).
3. Once the gradient is small beside the constraints' residuals (`residuals.py`), end the round: try
   the acceptance test, and the proof that the sets are empty.
4. Update the multipliers, stiffen the penalties (`penalties.py`), and go back to 2.

Under a linear cost, each Newton step also faces the proof that there is no minimum.

It gives up after `max_cycles` steps, or after 30 rounds that gain nothing, and then has the second
tries of `../retries.py`. `adjoint.py` is the derivative of every solver that has none of its own.
"""

from .solver import BRIEF, SOLVER

__all__ = ["BRIEF", "SOLVER"]
