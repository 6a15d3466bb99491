"""A semismooth Newton method on the dual, for sparse rows or for any rows beside rate limits.

The *limits* are the box and the rate limits. For the rows' multipliers y, x(y) is the exact
projection of z - Aᵀy onto them, so only the rows are left to meet. The dual is concave and
piecewise quadratic in y, and its gradient is the rows' residual.

1. Once for each matrix, split the rows into independent components, in the order of Cuthill and
   McKee (1969): `components.py`. One component of one sample is a task: `kernel.py`.
2. Over a plain box, find most of the active rows by Hildreth's sweeps: `sweeps.py`.
3. Repeat, in `ascent.maximise`:
   a. Find x(y) and the residual: `dual.py`. Stop if they pass the test: `optimality.py`.
   b. Restrict the active rows to the moves that the limits leave free: `reduced_rows.py`.
   c. Solve the damped Newton system: `normal_equations.py`.
   d. Backtrack along its solution until the dual gains.
4. The derivative is one more Newton system, on the final active set: `adjoint.py`.

It gives up, and the next solver starts afresh, if the sweeps show the rows to be ill conditioned,
if a line search fails, or if it runs out of steps. It never proves that a set is empty.
"""

from .solver import SOLVER

__all__ = ["SOLVER"]
