"""Bare pointers, and scratch memory for them to point at.

A Numba array is seven words, and wraps negative indices around. A pointer is one word, so code on
pointers compiles several times as fast. It does not keep its memory alive: take pointers only to
a kernel's arguments, or from an arena. In checked mode it knows its limits: see `addresses.py`.
"""

import operator
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from .addresses import from_array, moved, narrowed, pointer_type, recast, spanning
from .compiler import inline, intrinsic, step

Pointer: TypeAlias = Any
Table: TypeAlias = Any
"""Rows at a fixed distance: `table[i]` points to row i, and must stay within it."""
Arena: TypeAlias = Any
"""A list of blocks of memory that are freed together."""

_LINE = 64
_calloc: Any = types.ExternalFunction("PyMem_RawCalloc", types.intp(types.intp, types.intp))
_free: Any = types.ExternalFunction("PyMem_RawFree", types.void(types.intp))


class _Table(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Table({dtype})")


@register_model(_Table)
class _TableModel(models.StructModel):
    def __init__(self, manager: Any, kind: _Table) -> None:
        members = [("data", pointer_type(kind.dtype)), ("stride", types.intp)]
        super().__init__(manager, kind, members)


@type_callable(operator.getitem)
def _type_row(_: Any) -> Any:
    return lambda table, i: pointer_type(table.dtype) if isinstance(table, _Table) else None


@lower_builtin(operator.getitem, _Table, types.Integer)
def _row(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data, stride = (builder.extract_value(arguments[0], i) for i in range(2))
    row = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return narrowed(builder, moved(builder, data, builder.mul(row, stride)), stride)


def first_entry(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """For intrinsics: a pointer, from a pointer, a table or an array."""
    if isinstance(kind, types.Array):
        return from_array(context, builder, kind, value)
    return builder.extract_value(value, 0) if isinstance(kind, _Table) else value


def entry_type(memory: Any) -> Any:
    """For intrinsics. A pointer has no strides, so it would stray from an array that has gaps."""
    if isinstance(memory, types.Array) and memory.layout != "C":
        raise TypeError(f"a kernel takes only C-contiguous arrays, but got {memory}")
    return memory.dtype


@intrinsic
def pointer_to(_: Any, memory: Any, index: Any) -> Any:
    """To a flat index of a pointer, a table or a C-contiguous array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return moved(builder, first_entry(context, builder, memory, arguments[0]), arguments[1])

    return pointer_type(entry_type(memory))(memory, types.intp), emit


@intrinsic
def as_table(_: Any, memory: Any, stride: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        table = ir.Constant(context.get_value_type(signature.return_type), ir.Undefined)
        table = builder.insert_value(table, first_entry(context, builder, memory, arguments[0]), 0)
        return builder.insert_value(table, arguments[1], 1)

    return _Table(entry_type(memory))(memory, types.intp), emit


@inline
def samples(array: np.ndarray) -> Table:
    """A C-contiguous array by its first axis. If that has length 1, every row is the same one."""
    return as_table(array, array.strides[0] // array.itemsize if len(array) > 1 else 0)


@intrinsic
def _at_address(_: Any, address: Any, count: Any, dtype: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.inttoptr(arguments[0], context.get_data_type(dtype.dtype).as_pointer())
        return spanning(builder, first, arguments[1])

    return pointer_type(dtype.dtype)(types.intp, types.intp, dtype), emit


@intrinsic
def new_arena(_: Any) -> Any:
    """It lives on the stack of the function that calls this, which must also `release` it."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        none = context.get_constant(types.intp, 0)
        newest = builder.alloca(none.type)
        builder.store(none, newest)
        return newest

    return types.CPointer(types.intp)(), emit


@step
def release(arena: Arena) -> None:
    while arena[0]:
        block, arena[0] = arena[0], _at_address(arena[0], 1, np.intp)[0]
        _free(block)


@step
def _allocate(arena: Arena, count: int) -> int:
    """Each block starts with the address of the one before."""
    block = _calloc(count + 2 * _LINE // 8, 8)
    if block == 0:
        release(arena)
        raise MemoryError("not enough memory for a kernel's workspace")
    _at_address(block, 1, np.intp)[0], arena[0] = arena[0], block
    return (block + _LINE) & -_LINE


@inline
def floats(arena: Arena, count: int) -> Pointer:
    """Zeros that start on a cache line, with room for a vector to run over the end."""
    return _at_address(_allocate(arena, count), count + _LINE // 8, np.float64)


@inline
def integers(arena: Arena, count: int) -> Pointer:
    return _at_address(_allocate(arena, count), count, np.int64)


@inline
def new_table(arena: Arena, height: int, width: int) -> Table:
    return as_table(floats(arena, height * width), width)


@intrinsic
def as_type_of(_: Any, memory: Any, like: Any) -> Any:
    """The same memory, taken to hold entries like those of `like`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return recast(builder, arguments[0], context.get_data_type(like.dtype))

    return pointer_type(like.dtype)(memory, like), emit
