"""How kernels are compiled."""

import gc
import os
import sys
from collections.abc import Callable
from typing import Any

import numba
import numba.extending
from numba.core import event

from .private_numba import compile_kernel, compile_part, keep_on_disk

CHECKED = os.environ.get("TORCH_DYKSTRA_CHECKED") == "1"
"""Whether kernels check every access to memory. They are then slow, and cached apart."""

# No fastmath flag that would delete a check for NaN, and no exception on division by zero.
_FLAGS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_FLAGS["boundscheck"] = CHECKED
_FLAGS["forceinline"] = False  # or a function would take it from the first caller to be compiled

intrinsic: Callable[..., Any] = numba.extending.intrinsic
"""Numba's own annotation takes the typing context for an argument of the call."""

KERNELS: list[Any] = []


def kernel(function: Callable[..., Any]) -> Any:
    """An entry point, cached on disk."""
    compiled = compile_kernel(function, **_FLAGS)
    keep_on_disk(compiled, "checked" if CHECKED else "")
    KERNELS.append(compiled)
    return compiled


def builder(function: Callable[..., Any]) -> Any:
    """A part of a kernel that returns arrays."""
    return compile_part(function, True, **_FLAGS)


def step(function: Callable[..., Any]) -> Any:
    """A part of a kernel. It allocates no array, which spares it all reference counting."""
    return compile_part(function, False, **_FLAGS)


def inline(function: Callable[..., Any]) -> Any:
    """A step that is copied into its callers: a call passes each field of every array."""
    flags: dict[str, Any] = _FLAGS | {"forceinline": True}
    return compile_part(function, False, **flags)


def compact(function: Callable[..., Any]) -> Any:
    """A step that takes little of the running time, and so should be quick to compile.

    It is never copied into its callers, and its loops are neither unrolled nor vectorised.
    """
    return compile_part(function, False, ("noinline", "optsize"), **_FLAGS)


@numba.njit(inline="always")
def own(array: Any, sample: int) -> Any:
    """A sample's part of an array that may be shared."""
    return array[sample if len(array) > 1 else 0]


class _Notice(event.Listener):
    """Says once, and only on a terminal, why a call is slow."""

    given = False

    def on_start(self, compilation: Any) -> None:
        if not self.given and compilation.data["dispatcher"] in KERNELS:
            self.given = True
            if getattr(sys.stderr, "isatty", bool)():
                print(
                    "torch_dykstra is compiling a kernel, which takes some seconds and is kept "
                    "for later runs. `python -m torch_dykstra` compiles them all.",
                    file=sys.stderr,
                )

    def on_end(self, compilation: Any) -> None:
        pass


class _FewerCollections(event.Listener):
    """Puts off garbage collection while a kernel compiles, which Numba does one at a time.

    Compiling makes so many objects that Python would search all of torch's, again and again.
    """

    _OBJECTS_BETWEEN = 100_000

    def __init__(self) -> None:
        self._thresholds: list[tuple[int, ...]] = []

    def on_start(self, compilation: Any) -> None:
        if compilation.data["dispatcher"] in KERNELS:
            self._thresholds.append(gc.get_threshold())
            if 0 < gc.get_threshold()[0] < self._OBJECTS_BETWEEN:  # 0 turns collection off
                gc.set_threshold(self._OBJECTS_BETWEEN)

    def on_end(self, compilation: Any) -> None:
        if compilation.data["dispatcher"] in KERNELS and self._thresholds:
            gc.set_threshold(*self._thresholds.pop())


NOTICE = _Notice()
event.register("numba:compile", NOTICE)
event.register("numba:compile", _FewerCollections())
