"""The solve and its adjoint as PyTorch operators, and the implicit derivative."""
