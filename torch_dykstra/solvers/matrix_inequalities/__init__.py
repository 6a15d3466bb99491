"""A few unknowns under small matrix inequalities, bounds and rows, with dense matrices.

It is the semismooth Newton augmented Lagrangian method (Zhao, Sun and Toh 2010), for a Euclidean
projection. The constraints are `L x ∈ C`. With `w = L x + y / σ`, the next multipliers are
`σ (w - Π(w))`, and the Lagrangian's gradient is `x - z` plus `Lᵀ` of them.

1. Write `L` as one dense matrix (`solver.py`).
2. Evaluate the next multipliers and the gradient (`kernel._evaluate`, `spectral.remove_cone_part`).
3. Solve for Newton's move (`kernel._find_move`, `spectral.write_root`).
4. Search along it (`kernel._search`).
5. Once `x` is as exact as the multipliers, replace `y` and raise `σ` (`kernel._next_round`). Go
   back to 2, until neither `x` nor the residual changes.
6. The torch acceptance test judges the point (`solver.py`).

It gives up after 60 steps, and proves no set empty. The sample then goes to the last resort.
"""

from .solver import SOLVER

__all__ = ["SOLVER"]
