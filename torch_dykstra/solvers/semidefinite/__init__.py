"""A semidefinite cone with bounds and linear rows, by Newton-CG on the dual (Qi and Sun 2006).

With multipliers `y`, the answer is the projection of `Z - Aᵀy` onto the cone. The method looks for
the `y` at which that meets the constraints. It is all torch operations, for any device.

1. Write the bounded entries and the rows as one map `A`, and fix at 0 the row and column of any
   variance that must be 0 (`rows.py`).
2. Evaluate: one eigendecomposition gives the point and the rows' residuals (`spectrum.py`).
3. Solve for a damped Newton step by conjugate gradients, and backtrack along it (`newton.py`).
4. Once the residuals are rounding, put the entries on their bounds, and ask the acceptance test
   (`solver.py`).

It gives up on a sample whose line search fails, or whose multipliers grow without end. It proves
no set empty. The adjoint is one more solve with Newton's matrix (`solver.py`).
"""

from .solver import SOLVER

__all__ = ["SOLVER"]
