"""How kernels are compiled and cached."""

import ast
import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numba.extending
from numba.core.caching import FunctionCache
from numba.core.types import unliteral

# No fastmath flag that would delete a check for NaN, and no exception on division by zero.
_FLAGS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}

intrinsic: Callable[..., Any] = numba.extending.intrinsic
"""Numba's own annotation takes the typing context for an argument of the call."""


@cache
def _digest(source: Path) -> str:
    """Of a file, and of every file beside it that it imports."""
    text, names = source.read_bytes(), []
    for node in ast.parse(text).body:
        if isinstance(node, ast.ImportFrom) and node.level == 1:
            names += [node.module] if node.module else [alias.name for alias in node.names]
    imported = [_digest(source.with_name(f"{name}.py")).encode() for name in names]
    return hashlib.sha256(b"".join([text, *imported])).hexdigest()


class _Cache(FunctionCache):
    """Numba's own key misses changes to the other files that a kernel calls into."""

    def _index_key(self, signature: Any, codegen: Any) -> tuple[Any, ...]:
        source = Path(self._py_func.__code__.co_filename)
        return (*super()._index_key(signature, codegen), _digest(source))

    def save_overload(self, signature: Any, data: Any) -> None:
        with suppress(OSError):  # a full disk must not stop a solve
            super().save_overload(signature, data)


def kernel(function: Callable[..., Any]) -> Any:
    """An entry point, cached on disk if any cache folder is writable."""
    compiled = numba.njit(**_FLAGS)(function)
    with suppress(RuntimeError):
        compiled._cache = _Cache(function)
    return compiled


def _part(function: Callable[..., Any], **flags: Any) -> Any:
    flags |= _FLAGS | {"no_cpython_wrapper": True}
    compiled: Any = numba.njit(**flags)(function)
    # Numba would compile a part again for each constant that it is called with.
    template = compiled.get_call_template
    compiled.get_call_template = lambda types, named: template([*map(unliteral, types)], named)
    return compiled


def builder(function: Callable[..., Any]) -> Any:
    """A part of a kernel that returns arrays."""
    return _part(function)


def step(function: Callable[..., Any]) -> Any:
    """A part of a kernel. It allocates nothing, which spares it all reference counting."""
    return _part(function, _nrt=False)


def inline(function: Callable[..., Any]) -> Any:
    """A step that is copied into its callers: a call passes each field of every array."""
    return _part(function, _nrt=False, forceinline=True)


@numba.njit(inline="always")
def own(array: Any, sample: int) -> Any:
    """A sample's part of an array that may be shared."""
    return array[sample if len(array) > 1 else 0]
