"""The run-time of the CPU kernels, on Numba: compiling, caching, pointers, vectors and threads.

A kernel takes arrays and fills arrays. One whose first axis has length 1 is shared by the batch.
It takes its tasks from a queue, so that several threads can run it at once.
"""
