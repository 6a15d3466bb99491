"""The common cycles as a kernel, with a sample in each vector lane.

It takes a box, rows and a rate limit. `launch.py` turns the blocks into arrays, and `layout.py`
says how the kernel holds them. `kernel.py` is the loop; `cycle.py`, `stopping.py`, `acceptance.py`
and `stalls.py` are its steps, which are those of the loop in torch.
"""
