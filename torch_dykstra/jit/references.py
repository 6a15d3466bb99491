"""Named tuples passed by address.

Numba passes every field of every array in a tuple as an argument of its own. With hundreds of them,
that is most of the time to compile a call, and much of the time to make it.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, lower_getattr_generic, models, register_model

from .addresses import pointer_type
from .compiler import intrinsic
from .pointers import entry_type, first_entry


class Reference(types.Type):
    def __init__(self, record: Any) -> None:
        self.record = record
        super().__init__(f"Reference({record.instance_class.__name__})")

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
