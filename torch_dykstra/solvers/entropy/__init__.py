"""Linear rows and bounds under KL: Sinkhorn's scaling, and Newton's method on the dual.

With multipliers y, x = clip(exp(t)) where t = logits - Aᵀy. The dual's Hessian is -A diag(x) Aᵀ
over the free entries (Brauer, Clason, Lorenz and Wirth 2017). `SOLVER` takes any rows, with a
sample in each vector lane (`kernel.py`):

1. Mask the entries that must be 0, and shift the logits into the range of exp: `start.py`.
2. Scale the plain sums to their totals (Sinkhorn and Knopp 1967): `sweeps.py`.
3. Move to a warm start, if that is better: `start.adopt_guess`.
4. Repeat, in `newton.maximise`:
   a. Find the active rows and their residuals: `dual.py`. Stop once they hold and t has settled.
   b. Solve the damped Newton system, by `linalg/compiled/skyline.py`.
   c. Backtrack along its solution until the dual gains.
5. Check that t is still logits - Aᵀy: `dual.is_stationary_at`.
6. The derivative is one more Newton system: `adjoint.py`.

It gives up if the multipliers become a ray, or if it runs out of steps. It never proves that a set
is empty.

`SINKHORN` is step 2 alone, in torch's matrix products, for large transport plans: `sinkhorn.py`.
"""

from .sinkhorn import SINKHORN
from .solver import SOLVER

__all__ = ["SINKHORN", "SOLVER"]
