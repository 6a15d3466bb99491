"""What a pointer is in machine code, for intrinsics: an address, and in checked mode its limits.

There every access is compared with the memory that the pointer came from, and one that strays
raises IndexError. Otherwise these functions emit nothing but the arithmetic.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model

from .compiler import CHECKED

_WORD = ir.IntType(64)


class _Checked(types.CPointer):
    def __init__(self, dtype: Any) -> None:
        super().__init__(dtype)
        self.name = f"checked {self.name}"


@register_model(_Checked)
class _Model(models.StructModel):
    def __init__(self, manager: Any, kind: _Checked) -> None:
        limits = [("start", types.int64), ("end", types.int64)]
        super().__init__(manager, kind, [("address", types.CPointer(kind.dtype)), *limits])


pointer_type: Any = _Checked if CHECKED else types.CPointer


def spanning(builder: Any, address: Any, count: Any) -> Any:
    """A pointer to `count` entries."""
    return _join(builder, address, *_limits(builder, address, count)) if CHECKED else address


def from_array(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    array = context.make_array(kind)(context, builder, value)
    return spanning(builder, array.data, array.nitems if CHECKED else None)


def moved(builder: Any, pointer: Any, offset: Any) -> Any:
    if not CHECKED:
        return builder.gep(pointer, [offset])
    address, start, end = _split(builder, pointer)
    return _join(builder, builder.gep(address, [offset]), start, end)


def recast(builder: Any, pointer: Any, element: Any) -> Any:
    if not CHECKED:
        return builder.bitcast(pointer, element.as_pointer())
    address, start, end = _split(builder, pointer)
    return _join(builder, builder.bitcast(address, element.as_pointer()), start, end)


def narrowed(builder: Any, pointer: Any, count: Any) -> Any:
    """Kept to its next `count` entries, unless that is 0."""
    if not CHECKED:
        return pointer
    address, start, end = _split(builder, pointer)
    low, high = _limits(builder, address, count)
    applies = builder.icmp_signed("!=", count, count.type(0))
    start = builder.select(builder.and_(applies, builder.icmp_signed(">", low, start)), low, start)
    end = builder.select(builder.and_(applies, builder.icmp_signed("<", high, end)), high, end)
    return _join(builder, address, start, end)


def access(context: Any, builder: Any, pointer: Any, index: Any, count: Any) -> Any:
    """The address of `count` entries from `index` on, which are about to be read or written."""
    if not CHECKED:
        return builder.gep(pointer, [index])
    address, start, end = _split(builder, pointer)
    address = builder.gep(address, [index])
    low, high = _limits(builder, address, count)
    strays = builder.or_(builder.icmp_signed("<", low, start), builder.icmp_signed(">", high, end))
    is_touched = builder.icmp_signed(">", count, count.type(0))
    with builder.if_then(builder.and_(strays, is_touched), likely=False):
        message = f"{context.fndesc.modname}.{context.fndesc.qualname} went outside its memory"
        context.call_conv.return_user_exc(builder, IndexError, (message,))
    return address


def _limits(builder: Any, address: Any, count: Any) -> list[Any]:
    return [builder.ptrtoint(each, _WORD) for each in (address, builder.gep(address, [count]))]


def _split(builder: Any, pointer: Any) -> list[Any]:
    return [builder.extract_value(pointer, i) for i in range(3)]


def _join(builder: Any, *fields: Any) -> Any:
    pointer = ir.LiteralStructType([field.type for field in fields])(ir.Undefined)
    for i, field in enumerate(fields):
        pointer = builder.insert_value(pointer, field, i)
    return pointer


@lower_builtin(operator.getitem, _Checked, types.Integer)
def _read(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    pointer, index = arguments
    return builder.load(access(context, builder, pointer, index, _WORD(1)))


@lower_builtin(operator.setitem, _Checked, types.Integer, types.Any)
def _write(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    pointer, index, value = arguments
    builder.store(value, access(context, builder, pointer, index, _WORD(1)))
