"""Tensors as the arrays that the kernels take."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

_ABSENT = np.empty((1, 0))


def array(tensor: Tensor) -> ndarray:
    try:
        return tensor.numpy()
    except RuntimeError:  # such as a lazily negated view. Forcing costs four more operators.
        return tensor.numpy(force=True)


def table(tensor: Tensor | None) -> ndarray:
    """Contiguous float64, with a row for each sample, or one for all. None has no columns."""
    if tensor is None:
        return _ABSENT
    values = np.ascontiguousarray(array(tensor.double()))
    return values if values.ndim == 2 else values.reshape(len(values) if values.ndim > 2 else 1, -1)


def tensors(dtype: torch.dtype, *arrays: ndarray) -> list[Tensor]:
    """A kernel's outputs, with the floats in `dtype`."""
    found = [torch.from_numpy(each) for each in arrays]
    return (
        found
        if dtype == torch.float64
        else [t.to(dtype) if t.is_floating_point() else t for t in found]
    )
