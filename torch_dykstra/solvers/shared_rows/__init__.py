"""Dense rows that the batch shares, in matrix products: few operators, and large ones.

It is the route for such rows on a device. A bound counts as a row of the identity.

1. Eliminate the rows that are equalities in every sample (`reduction.py`).
2. Guess each sample's active set by accelerated proximal gradient steps on the dual (Beck and
   Teboulle 2009), and mend the guess by primal-dual active-set steps (Hintermüller, Ito and Kunisch
   2002). Samples that have settled leave (`identification.py`).
3. Solve exactly on that active set (`reduction.py`), and ask the acceptance test (`solver.py`).

It gives up after a dozen guesses, and proves no set empty. The adjoint is step 3 again.
"""

from .solver import SOLVER

__all__ = ["SOLVER"]
