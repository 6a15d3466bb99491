"""The switch between compiled CPU kernels and plain torch operations."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import numpy as np
import torch
from torch import Tensor

from .internals import any_autocast

_NAMES = ("auto", "torch")


def _checked(name: str, source: str) -> str:
    if name not in _NAMES:
        raise ValueError(f"{source} must be 'auto' or 'torch', but got {name!r}")
    return name


_current = _checked(os.environ.get("TORCH_DYKSTRA_BACKEND") or "auto", "TORCH_DYKSTRA_BACKEND")


@contextmanager
def backend(name: str) -> Iterator[None]:
    """Choose the back end inside a `with` block, for the whole process.

    `"auto"` runs compiled kernels on the CPU and torch operations on other devices. `"torch"`
    runs torch operations everywhere. `TORCH_DYKSTRA_BACKEND` sets the choice at import.
    """
    global _current
    before, _current = _current, _checked(name, "the back end")
    try:
        yield
    finally:
        _current = before


def uses_kernels(z: Tensor) -> bool:
    return _current == "auto" and z.is_cpu


def any_set(flags: Tensor) -> bool:
    """`flags.any()`, without the cost of a torch reduction, which shows in a small call."""
    if flags.numel() == 1:
        return bool(flags)
    return bool(np.count_nonzero(flags.numpy()) if uses_kernels(flags) else flags.any())


def is_autocast(z: Tensor) -> bool:
    return any_autocast() and torch.is_autocast_enabled(z.device.type)


def without_autocast(z: Tensor) -> AbstractContextManager[object]:
    return torch.autocast(z.device.type, enabled=False) if is_autocast(z) else nullcontext()
