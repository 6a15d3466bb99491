"""Named tuples passed by address.

Numba passes every field of every array in a tuple as an argument of its own. With hundreds of them,
that is most of the time to compile a call, and much of the time to make it.
"""

from typing import Any, TypeVar

from llvmlite import ir
from numba import typeof, types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    typeof_impl,
    unbox,
)

from .addresses import pointer_type
from .compiler import intrinsic
from .pointers import entry_type, first_entry

Record = TypeVar("Record", bound=type)


class Reference(types.Type):
    def __init__(self, record: Any) -> None:
        self.record = record
        super().__init__(f"Reference({record.instance_class.__name__})")

    def __repr__(self) -> str:
        """With the fields' types, since it tells one kernel from another on disk."""
        return f"Reference({self.record})"

    @property
    def key(self) -> Any:
        return self.record

    def field(self, name: str) -> Any:
        kind = self.record[self.record.fields.index(name)]
        if isinstance(kind, types.Array):
            return pointer_type(entry_type(kind))
        return Reference(kind) if isinstance(kind, types.BaseNamedTuple) else kind


@register_model(Reference)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Reference) -> None:
        super().__init__(manager, kind, manager.lookup(kind.record).get_value_type().as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):
    key = Reference

    def generic_resolve(self, kind: Reference, name: str) -> Any:  # type: ignore[override]
        return kind.field(name) if name in kind.record.fields else None


@lower_getattr_generic(Reference)
def _field(context: Any, builder: Any, kind: Reference, address: Any, name: str) -> Any:
    index = kind.record.fields.index(name)
    place = cgutils.gep_inbounds(builder, address, 0, index)
    if isinstance(kind.field(name), Reference):
        return place
    value, given = builder.load(place), kind.record[index]
    return first_entry(context, builder, given, value) if isinstance(given, types.Array) else value


@intrinsic
def refer(_: Any, record: Any) -> Any:
    """Its fields read as the tuple's do, but arrays as pointers, until the caller returns."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once_value(builder, arguments[0])

    return Reference(record)(record), emit


def by_address(record: Record) -> Record:
    """For a named tuple's class: kernels get it from Python as `refer` would give it."""

    @typeof_impl.register(record)
    def _(value: Any, _: Any) -> Reference:
        return Reference(types.BaseTuple.from_types([*map(typeof, value)], record))

    return record


@unbox(Reference)
def _from_python(kind: Reference, value: Any, unboxer: Any) -> NativeValue:
    address = cgutils.alloca_once(unboxer.builder, unboxer.context.get_value_type(kind.record))
    _store(unboxer, kind.record, value, address)
    return NativeValue(address, is_error=unboxer.pyapi.c_api_error())


def _store(unboxer: Any, kind: Any, value: Any, address: Any) -> None:
    """Arrays are only borrowed, since the caller holds the tuple until the kernel returns."""
    builder = unboxer.builder
    if isinstance(kind, types.BaseNamedTuple):
        for index, field in enumerate(kind.types):  # type: ignore[attr-defined]
            place = cgutils.gep_inbounds(builder, address, 0, index)
            _store(unboxer, field, unboxer.pyapi.tuple_getitem(value, index), place)
    elif isinstance(kind, types.Array):
        signature = ir.FunctionType(cgutils.int32_t, [value.type, cgutils.voidptr_t])
        borrow = cgutils.get_or_insert_function(builder.module, signature, "numba_adapt_ndarray")
        builder.call(borrow, [value, builder.bitcast(address, cgutils.voidptr_t)])
    else:
        builder.store(unboxer.unbox(kind, value).value, address)
