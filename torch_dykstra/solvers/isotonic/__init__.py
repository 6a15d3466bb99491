"""Monotone entries in a box, by pooling adjacent violators (Best, Chakravarti and Ubhaya 2000).

A pool is a run of entries with one value: their weighted mean, clipped to the bounds of them all.
For each line along the last axis, `kernel.py` takes these steps:

1. Make each entry in turn a pool, and merge it with the pools before it that are higher
   (`_pool_adjacent_violators`).
2. Write each pool's value, and choose the entry whose bound clips it, if any (`_anchor`).
3. Sum the residuals from both ends of the pool towards that entry. The sums are the multipliers
   (`_write_pool`).

In the adjoint, each pool moves as one (`_pull_back_pool`).

It gives up on data that are not finite, a weight of 0, an empty set, and an answer that overflows.
"""

from .solver import SOLVER

__all__ = ["SOLVER"]
