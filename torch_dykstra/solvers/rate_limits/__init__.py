"""The exact projection onto amplitude and rate limits, by dynamic programming along time.

Each actuator's plan is a problem of its own:

    minimise Σ (x[k] - z[k])² / 2,  with lower[k] ≤ x[k] ≤ upper[k]
                                    and  -fall[k] ≤ x[k] - x[k-1] ≤ rise[k].

The *cost-to-come* V[k](x) is the least cost of the steps up to k, given x[k] = x. It is convex, and
its derivative is piecewise linear. To get V[k]' from V[k-1]', cut the graph at the minimiser, move
the left part back by `fall` and the right part on by `rise`, join them at 0, and add x - z[k]. The
flat piece that joins them is the *gap*: what x[k] can reach while x[k-1] stays at its minimiser.

`programme.py` is the method compiled, and `reference.py` is the same in torch operations, for
devices and for export. The first three steps have the same names in both.

1. `reach`: going forward, find the interval that each step can reach. If one is empty, so is the
   set (`kernel._diagnose`, `reference._judge_reach`).
2. `_find_minimisers`: going forward, find the minimiser of each V[k] on that interval. V[k]' is
   kept as unordered points on its graph, so that nothing sorts or branches. A long compiled plan
   keeps it as ordered pieces instead (`stacks.py`).
3. `_retrace`: going back, x[k-1] is its minimiser, clipped to within a rate limit of x[k]. This
   also finds the active set: which steps are *linked* into a *run* by active rate limits, and which
   bound stops a run from moving.
4. The adjoint averages the gradient over each free run, and is 0 on any other (`kernel.adjoint`,
   `reference.adjoint`).

It gives up only where numbers come near to what stands for infinity, or where a limit is out of
reach by more than the tolerance and by too little for a proof.
"""

from .reference import REFERENCE
from .solver import SOLVER

__all__ = ["REFERENCE", "SOLVER"]
