"""The last resort, for every built-in set under every built-in divergence: Clarabel, then proof.

An attempt (`attempt.py`) has four steps:

1. Write the samples as conic programs (`program.py`), and find their own units (`units.py`).
2. Ask Clarabel for an interior point, or for a ray (`interior.py`).
3. Take Newton steps from there to the exact answer (`polish.py`).
4. Let the library's own tests grant the status (`grading.py`). Clarabel's word is never a proof.

`solver.py` says when it runs, and tries a sample that is still open again, posed in another way.
"""

from .solver import follows, leads, row

__all__ = ["follows", "leads", "row"]
