"""All that decides a call, in plain values that are quick to compare with those of the last.

It runs at every small call, and takes a third of its time, so it is one function.
"""

from collections.abc import Iterable
from typing import Any, TypeAlias

from ..runtime.private_torch import PLAIN_TYPES
from ..runtime.storage import contents
from .holder import SETTINGS, TensorHolder

LARGEST = 2**16
"""Entries in a tensor. Beyond this, reading it at every call costs more than a shortcut saves."""
_MOST_BYTES = 8 * LARGEST
_MATRICES = frozenset(("A", "Q", "weights", "values", "indices", "slope"))
"""The tensors on which the choice of a solver, and its set-up, may depend."""
_SETTINGS_OF: dict[type, tuple[str, ...]] = {}
"""The names of the plain attributes, for each of the library's classes that has been seen."""

Description: TypeAlias = tuple[list[Any], list[object], list[object]]
"""The classes, settings, shapes and dtypes; the matrices' values; and the other tensors'."""


def describe(modules: Iterable[Any], is_tracking: bool, into: Description) -> bool:
    """Append the modules, and those within them, to `into`. Returns whether that tells all.

    It does not for a user's own class, or a tensor that is unusual, large, or needs a gradient.
    """
    structure, matrices, vectors = into
    for module in modules:
        kind = type(module)
        if kind not in _SETTINGS_OF and not _learn(module):
            return False
        state = module.__dict__
        for name in kind._tensors:
            if state.get(name) is not None:  # It is no buffer or parameter, so would go unread.
                return False
        structure.append(kind)
        for name in _SETTINGS_OF[kind]:
            structure.append(state.get(name))
        tensors = state["_buffers"]
        if state["_parameters"] or "indices" in state:  # A sparse matrix's indices are no buffer.
            tensors = {**tensors, **state["_parameters"], "indices": state.get("indices")}
        for name, tensor in tensors.items():
            if tensor is None:
                continue
            if type(tensor) not in PLAIN_TYPES or not tensor.is_cpu:
                return False
            if is_tracking and tensor.requires_grad:
                return False
            shape = tensor.shape
            values = contents(tensor, _MOST_BYTES) if shape else tensor.item()
            if values is None:
                return False
            structure += (name, shape, tensor.dtype)
            (matrices if name in _MATRICES else vectors).append(values)
        children = state["_modules"]
        if children and not describe(children.values(), is_tracking, into):
            return False
    return True


def _learn(module: Any) -> bool:
    """Note the settings of its class. Returns whether that class is the library's."""
    kind = type(module)
    if kind.__module__.startswith("torch_dykstra.") and isinstance(module, TensorHolder):
        _SETTINGS_OF[kind] = tuple([name for name in SETTINGS if name in module.__dict__])
    return kind in _SETTINGS_OF
