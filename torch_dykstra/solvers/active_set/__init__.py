"""Dense rows and a box, by the dual active-set method of Goldfarb and Idnani (1983).

It starts at z, and adds one violated constraint at a time to a *working set*, whose members it
keeps tight with multipliers of the right sign. For each sample:

1. Begin the working set with the equalities, the bounds that z is far beyond, and a warm start's
   constraints (`start.py`). The equalities that a batch shares are factorised once, and kept for
   the backward pass and for later calls (`shared_factor.py`).
2. Add violated constraints that are far from dependent, without watching the multipliers
   (`rounds._crash_start`).
3. Take the paper's steps until no constraint is violated: choose one, compute the step, and add it
   or drop the member that blocks it (`goldfarb_idnani.py`).
4. Move x, and test the KKT conditions on the rows themselves (`rounds._settle_point`,
   `rounds._constraints_hold`). If rounding has spoilt them, go back to 2 for a correction.

Steps 2 and 3 never form x. They work on the products of the constraints' normals (`normals.py`),
with a Cholesky factor of the members' Gram matrix (`working_set.py`).

The paper's constraints are one-sided, and here each is an interval. So a multiplier has a sign: it
is positive at the upper bound, and x = z - Nᵀy. The paper's Hessian is here the identity. A
constraint's *terms* are |N| |x|, the size to which its rounding is in proportion.

The adjoint is the projection of the gradient onto the active constraints, by the same kernel.
`small/` has the method for a few variables, with a sample in each vector lane.

It gives up on an empty set, on rows so nearly dependent that their multipliers would swamp x, and
when its budget of additions or of rounds is spent.
"""

from .small.solver import SMALL
from .solver import SOLVER

__all__ = ["SMALL", "SOLVER"]
