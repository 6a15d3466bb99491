"""Turning what users pass into tensors, and checking their shapes."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from ..runtime.private_torch import is_onnx_export

Values: TypeAlias = float | Sequence[Any] | np.ndarray | Tensor
_CPU = torch.device("cpu")


def as_tensor(value: Values, name: str) -> Tensor:
    """A tensor is kept as it is. Anything else is copied, in float64 so that no digit is lost."""
    if isinstance(value, (int, float)):
        if is_onnx_export():  # The exporter would round a scalar to float32.
            return torch.tensor(value, dtype=torch.float64, device="cpu")
        return torch.scalar_tensor(value, dtype=torch.float64, device=_CPU)
    if isinstance(value, Tensor):
        if value.is_complex():
            raise TypeError(f"{name} must be real, but has dtype {value.dtype}")
        if value.layout != torch.strided:
            raise TypeError(f"{name} must be a dense tensor, but has layout {value.layout}")
        return value
    if isinstance(value, (list, tuple)) and _holds_tensor(value):
        # Stacked rather than copied, so that the entries keep their graphs.
        return torch.stack([as_tensor(entry, name).double() for entry in value])
    if torch.compiler.is_compiling():
        return torch.as_tensor(value, dtype=torch.float64)
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} must be rectangular, but its rows differ in length") from None
    if array.dtype.kind not in "biuf":
        raise TypeError(
            f"{name} must be a real number, a nested list, a NumPy array or a tensor, "
            f"but got {value!r:.60}"
        )
    return torch.from_numpy(np.require(array, np.float64, ["C", "W"])).clone()


def _holds_tensor(value: object) -> bool:
    if isinstance(value, (list, tuple)):
        return any(_holds_tensor(entry) for entry in value)
    return isinstance(value, Tensor)


def is_default(value: Values, default: float) -> bool:
    return isinstance(value, (int, float)) and value == default


def fits(shape: Sequence[int], target: Sequence[int]) -> bool:
    """Whether `shape` broadcasts to `target` without enlarging it."""
    extra = len(target) - len(shape)
    if extra < 0:
        return False
    for axis, size in enumerate(shape):  # noqa: SIM110 (a generator costs a microsecond)
        if size != 1 and size != target[extra + axis]:
            return False
    return True


def check_fits(tensor: Tensor, target: Sequence[int], name: str, z: Tensor) -> None:
    if tensor.ndim and not fits(tensor.shape, target):
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)}, but with z of shape {tuple(z.shape)} "
            f"it must broadcast to {tuple(target)}"
        )
