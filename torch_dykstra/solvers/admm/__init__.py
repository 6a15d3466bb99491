"""The alternating direction method of multipliers (ADMM), with Anderson's extrapolation.

It projects onto sets that are known only through their own `project`, in consensus form: each set
has a copy of x, and a penalty draws the copies together. It runs in Dykstra's loop, on the same
blocks, and so shares that loop's stopping rule and acceptance test.

1. Make each curved set a block, and the polyhedral ones one more (`solver.solve`).
2. Project each block's input, x + y / penalty, onto it. The last block takes the objective too,
   and its point is the new x (`cycle.ADMM.cycle`).
3. Move each input by the primal residual, which is x less the block's point. Mix the last few such
   steps so as to cancel it (`anderson.Anderson`).
4. Every few cycles, tune each sample's penalty (`cycle.ADMM.review`).

As a row of the table it gives up after a short budget, if Newton's method can take over. It never
proves the sets empty.
"""

from .solver import row

__all__ = ["row"]
