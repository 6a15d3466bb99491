"""The routes through Triton kernels. Triton is imported when the first of them is tried."""
