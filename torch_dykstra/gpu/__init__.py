"""The routes through Triton kernels. Triton is imported when the first of them is tried.

`rate_limits.py`, `polyhedra.py` and `dykstra.py` each say which problems a kernel in `kernels/`
takes, and lay their tensors out for it. The table reaches them only through `guard.py`.
"""
