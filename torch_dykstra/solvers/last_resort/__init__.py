"""The last resort, for every built-in set under every built-in divergence: Clarabel, then proof.

Clarabel is the interior-point method of Goulart and Chen (2024). An attempt (`attempt.py`) has four
steps:

1. Write the samples as conic programs (`program.py`), and find their own units (`units.py`).
2. Ask Clarabel for an interior point, or for a ray (`interior.py`).
3. Take Newton steps from there to the exact answer (`polish.py`, on the KKT conditions of
   `conditions.py`, with the linear system of `newton_system.py`).
4. Let the library's certificates grant the status (`grading.py`). Clarabel's word is never a proof.

`solver.py` says when it runs, and tries a sample that is still open again, posed in another way. It
has three posings (two in float64), and then the second tries of `../retries.py`. With no linear
cost, an `INACCURATE` sample also gets a short run of the augmented Lagrangian method.

`cones.py` and `blocks.py` are its arithmetic, over the whole batch at once.
"""

from .solver import follows, leads, row

__all__ = ["follows", "leads", "row"]
