"""All that decides a call, in plain values that are quick to compare with those of the last."""

from typing import Any

import torch
from torch import Tensor

from ..runtime.private_torch import PLAIN_TYPES
from ..runtime.storage import contents
from .holder import SETTINGS

LARGEST = 2**16
"""Entries in a tensor. Beyond this, reading it at every call costs more than a shortcut saves."""
_MATRICES = frozenset(("A", "Q", "weights", "values", "indices", "slope"))
"""The tensors on which the choice of a solver, and its set-up, may depend."""


class Description:
    __slots__ = ("is_tracking", "matrices", "structure", "vectors")

    def __init__(self, structure: list[Any], is_tracking: bool) -> None:
        self.structure = structure
        """Classes, settings, shapes and dtypes."""
        self.matrices: list[object] = []
        self.vectors: list[object] = []
        """The values of every other tensor."""
        self.is_tracking = is_tracking

    def add(self, module: Any) -> bool:
        """False for a user's own class, or a tensor that is unusual, large, or needs a gradient."""
        kind = type(module)
        if not kind.__module__.startswith("torch_dykstra."):
            return False
        state = module.__dict__
        self.structure += (kind, *map(state.get, SETTINGS))
        tensors = state["_buffers"]
        if state["_parameters"] or "indices" in state:
            tensors = {**tensors, **state["_parameters"], "indices": state.get("indices")}
        for name, tensor in tensors.items():
            if tensor is not None and not self._add_tensor(name, tensor):
                return False
        children = state["_modules"]
        return not children or all(map(self.add, children.values()))

    def _add_tensor(self, name: str, tensor: Tensor) -> bool:
        if type(tensor) not in PLAIN_TYPES or not tensor.is_cpu:
            return False
        if self.is_tracking and tensor.requires_grad:
            return False
        shape = tensor.shape
        if shape and (tensor.layout is not torch.strided or tensor.numel() > LARGEST):
            return False
        self.structure += (name, shape, tensor.dtype)
        values = self.matrices if name in _MATRICES else self.vectors
        values.append(contents(tensor) if shape else tensor.item())
        return True
