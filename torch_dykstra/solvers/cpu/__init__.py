"""Solvers that hand CPU tensors to the compiled kernels."""
