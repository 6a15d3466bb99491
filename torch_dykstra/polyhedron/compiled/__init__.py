"""Handing CPU tensors to the compiled kernels."""

from . import dense, limits, sparse

__all__ = ["dense", "limits", "sparse"]
