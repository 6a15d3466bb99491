"""Triton kernels, tensors in and tensors out. Importing any module here imports Triton.

| File | Job |
| --- | --- |
| `rate_limits.py`, `one_row.py`, `active_set.py`, `dykstra.py` | One method each |
| `certificates.py` | The acceptance test and the proof of infeasibility, which give every status |
| `adjoints.py` | The backward pass |
| `plans.py`, `polyhedra.py` | How the two kinds of problem are read, and an answer is written |
| `working_set.py` | The pseudo-inverse of a set of rows |
| `tiles.py`, `launching.py` | Loads and reductions, and the launch |

A program keeps a few problems in registers, one to a *lane*. It takes the same steps for all of
them, and masks keep a finished lane as it is. Named tuples cost nothing once they are compiled.
"""
