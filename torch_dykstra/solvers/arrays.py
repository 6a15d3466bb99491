"""Tensors as the arrays that the kernels take."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..linalg.maps import LinearMap
from ..runtime.storage import array

_ABSENT = np.empty((1, 0))


def table(tensor: Tensor | None) -> ndarray:
    """Contiguous float64, with a row for each sample, or one for all. None has no columns."""
    if tensor is None:
        return _ABSENT
    if not tensor.ndim:  # A view costs several times as much.
        return np.array(tensor.item(), np.float64, ndmin=2)
    wide = tensor if tensor.dtype == torch.float64 else tensor.double()
    values = np.ascontiguousarray(array(wide))
    return values if values.ndim == 2 else values.reshape(len(values) if values.ndim > 2 else 1, -1)


def grouped(tensor: Tensor | None, groups: Sequence[Sequence[int]], default: float) -> ndarray:
    """In float64, with one axis for each group of axes. One that it is constant over stays 1."""
    if tensor is None or tensor.numel() == 1:
        return np.full((1,) * len(groups), default if tensor is None else float(tensor.item()))
    values = array(tensor.double())
    sizes = [1] * (sum(map(len, groups)) - values.ndim) + list(values.shape)
    full: list[int] = []
    values = values.reshape(sizes)
    merged = []
    for group in groups:
        own, sizes = sizes[: len(group)], sizes[len(group) :]
        kept = own if math.prod(own) == 1 else group
        full += kept
        merged.append(math.prod(kept))
    if values.size != math.prod(full):
        values = np.broadcast_to(values, full).copy()
    return np.ascontiguousarray(values).reshape(merged)


def coordinates(stacked: LinearMap) -> tuple[ndarray, ndarray]:
    """Each entry's row and column, and each sample's values. A dense matrix loses its zeros."""
    values = array(stacked.matrix)
    if stacked.indices is not None:
        return np.ascontiguousarray(array(stacked.indices)), values
    rows, columns = np.nonzero(values.any(0))
    return np.stack([rows, columns]), np.ascontiguousarray(values[:, rows, columns])


def tensors(dtype: torch.dtype, *arrays: ndarray) -> list[Tensor]:
    """A kernel's outputs, with the floats in `dtype`."""
    found = [torch.from_numpy(each) for each in arrays]
    return (
        found
        if dtype == torch.float64
        else [t.to(dtype) if t.is_floating_point() else t for t in found]
    )
