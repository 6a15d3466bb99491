"""Any convex quadratic over bounds, rows, balls and second-order cones, on a sparse LDLᵀ.

A proximal interior-point method (Schwan et al. 2023) finds the active set, and semismooth Newton
steps (Hintermüller, Ito and Kunisch 2002) land on the answer.

Once for each structure (`solver.py`):

1. Lift the problem to a sparse conic program (`lifting.py`, with `curved_sets.py` and
   `running_sums.py`). `program.py` says what that is.
2. Order its KKT system, and find the pattern of the factor (`layout.py`, `kkt.py`).

For each sample (`kernel.py`):

3. Scale it (`scaling.py`).
4. Take semismooth Newton steps from the guess (`semismooth.finish`, with `moreau.py` for the
   cones). If they settle, the acceptance test judges the point (`optimality.py`).
5. Otherwise take interior-point steps (`interior_point.advance`, with `cones.py`), and go back to 4
   each time that the gap has fallen far enough.
6. If those steps diverge, or 4 stalls, see whether they prove that there is no answer (`rays.py`).

The derivative solves the same system once more, at the answer (`adjoint.py`).

It gives up after 100 interior-point steps, at one that breaks down, or when the Newton steps have
twice stalled. The sample then goes to the last resort.
"""

from .solver import RUNNING_SUMS, SOLVER

__all__ = ["RUNNING_SUMS", "SOLVER"]
