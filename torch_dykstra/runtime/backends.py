"""The switch between compiled kernels and plain torch operations, and what each device can do."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache, lru_cache
from importlib.util import find_spec

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from .private_torch import any_autocast, is_opaque
from .storage import array

_NAMES = ("auto", "torch", "triton")
WITHOUT_FLOAT64 = {"mps"}
_LARGEST_CONSTANT = 2**16
"""In bytes."""
_CAPTURED: dict[int, Tensor] = {}
"""The constants whose addresses a recorded graph may hold, by `id`. They are never freed."""


@cache
def _has_triton() -> bool:
    return find_spec("triton") is not None


def _checked(name: str, source: str) -> str:
    if name not in _NAMES:
        raise ValueError(f"{source} must be 'auto', 'torch' or 'triton', but got {name!r}")
    if name == "triton" and not _has_triton():
        raise ValueError(f"{source} is 'triton', but Triton is not installed: pip install triton")
    return name


_current = _checked(os.environ.get("TORCH_DYKSTRA_BACKEND") or "auto", "TORCH_DYKSTRA_BACKEND")


@contextmanager
def backend(name: str) -> Iterator[None]:
    """Choose the back end inside a `with` block, for the whole process.

    `"auto"` takes the fastest route for the device. `"torch"` runs torch operations everywhere.
    `"triton"` forces the GPU kernels wherever they apply, unchecked, and raises if one fails; with
    `TRITON_INTERPRET=1` they run on CPU tensors. `TORCH_DYKSTRA_BACKEND` sets the choice at import.
    """
    global _current
    before = _current
    _current = _checked(name, "the back end")
    try:
        yield
    finally:
        _current = before


def uses_kernels(z: Tensor) -> bool:
    return _current != "torch" and z.is_cpu


def uses_device_routes(z: Tensor) -> bool:
    return _current != "auto" or not z.is_cpu


def is_reference() -> bool:
    return _current == "torch"


def forces_triton() -> bool:
    return _current == "triton"


def uses_triton(z: Tensor) -> bool:
    if is_reference() or not (uses_device_routes(z) and has_float64(z.device) and _has_triton()):
        return False
    return z.is_cuda or is_interpreted()


def is_interpreted() -> bool:
    return os.environ.get("TRITON_INTERPRET") == "1"


def has_float64(device: torch.device) -> bool:
    return device.type not in WITHOUT_FLOAT64


def is_capturing(device: torch.device) -> bool:
    """Whether a CUDA graph, or its like on another device, is being recorded."""
    module = getattr(torch, device.type, None)
    return bool(getattr(module, "is_current_stream_capturing", bool)())


def on_device(tensor: Tensor, device: torch.device) -> Tensor:
    """A set's tensor, where the point is. The copy of a small constant is kept, by its value."""
    if tensor.dtype == torch.float64 and not has_float64(device):
        tensor = tensor.float()
    is_constant = tensor.is_cpu and tensor.layout == torch.strided and not tensor.requires_grad
    if not is_constant or device.type in ("cpu", "meta") or is_opaque(tensor):
        return tensor.to(device)
    if (
        not 0 < tensor.nbytes <= _LARGEST_CONSTANT
        or forward_ad.unpack_dual(tensor).tangent is not None
    ):
        return tensor.to(device)
    values = tensor.clone(memory_format=torch.contiguous_format).view(-1).view(torch.uint8)
    copy = _copy(array(values).tobytes(), tensor.dtype, tensor.shape, device)
    if is_capturing(device):
        _CAPTURED[id(copy)] = copy
    return copy


@cache
def constant(value: float, device: torch.device) -> Tensor:
    """One of the library's own few numbers. It is never freed."""
    return _copy(np.float64(value).tobytes(), torch.float64, (), device)


@lru_cache(maxsize=256)
def _copy(
    values: bytes, dtype: torch.dtype, shape: tuple[int, ...], device: torch.device
) -> Tensor:
    with torch.inference_mode(False):
        return torch.frombuffer(bytearray(values), dtype=dtype).view(shape).to(device)


def any_set(flags: Tensor) -> bool:
    """`flags.any()`, without the cost of a torch reduction, which shows in a small call."""
    if flags.numel() == 1:
        return bool(flags)
    return bool(np.count_nonzero(array(flags)) if uses_kernels(flags) else flags.any())


def is_autocast(z: Tensor) -> bool:
    return any_autocast() and torch.is_autocast_enabled(z.device.type)


def without_autocast(z: Tensor) -> AbstractContextManager[object]:
    return torch.autocast(z.device.type, enabled=False) if is_autocast(z) else nullcontext()
