"""Dykstra's algorithm (Boyle and Dykstra 1986) and its variants: the named methods.

A cycle visits each set in turn, with the *increment* y that the set's last visit took off:

    v = x + y,    x = P(v),    y = v - x.

So x = z - Σ y always holds, and each visit raises the dual value c, whose maximum is ‖z - x*‖².
x can stand still far from x* for any number of cycles, which is a *stall*, so the stopping rules
watch the increments (Birgin and Raydan, "Robust stopping criteria for Dykstra's algorithm", 2005).
The hybrid is after Vestini and Kempf, "Dykstra's algorithm for projection onto convex sets:
stalling analysis", 2024. Under a divergence the same cycle runs on u = ∇f(x).

As in Birgin and Raydan, c_I is the sum of the squared changes of the increments in one cycle.

1. Make each set a block that one visit projects onto (`system.System`, `blocks/`).
2. Take a cycle, as the method says (`methods.py`). `loop.Loop` does this and steps 3 to 5.
3. Ask whether the increments have come to rest (`stopping.Rule`).
4. If so, put the point to the shared acceptance test (`acceptance.Acceptance`), which alone grants
   `CONVERGED`. Only the exact solver's proof grants `INFEASIBLE`.
5. Every few cycles, review: cross a stall in one jump (`stalls.py`), and clear x of rounding.
6. Turn the increments into multipliers and an active set (`answer.py`).

`compiled/` is steps 2 to 5 as a kernel, for the common cases. Both read `thresholds.py`.

A sample gives up when its cycles run out, when its iterate diverges, or when its progress shows
that it cannot end in time (`stalls.Progress`).
"""

from .loop import run
from .request import Cycled, Request

__all__ = ["Cycled", "Request", "run"]
