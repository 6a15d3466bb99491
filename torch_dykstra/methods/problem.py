"""A problem as plain values and a list of tensors, which is the form that an operator takes."""

from collections.abc import Sequence
from itertools import count, islice
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import torch
from torch import Tensor

from ..autograd import Spec
from ..divergences import KL, Divergence, Euclidean
from ..polyhedron import Polyhedron
from ..polyhedron.projection import _ranks
from ..sets.ball import Ball
from ..sets.base import ConvexSet, TensorHolder
from ..sets.cone import SecondOrderCone
from ..sets.linear import Hyperplanes, LinearSet
from ..sets.semidefinite import PositiveSemidefinite
from ..sets.simplex import Simplex

_BUILT_IN: dict[str, Any] = {
    kind.__name__: kind for kind in (Ball, SecondOrderCone, PositiveSemidefinite, Euclidean, KL)
}
_POLYHEDRAL = ("Box", "RateLimit", "Simplex", "Hyperplanes", "rows")


class Member(NamedTuple):
    """One of the user's sets. A polyhedral one has a `form`, and any other a `module`."""

    kind: str
    form: Polyhedron | None
    module: ConvexSet | None

    @property
    def has_row_duals(self) -> bool:
        return self.kind in ("Hyperplanes", "rows")

    def dual_shape(self, z: Tensor) -> Sequence[int]:
        return self.form.blocks[0].shape(z.shape) if self.form and self.has_row_duals else z.shape


class Problem(NamedTuple):
    z: Tensor
    members: list[Member]
    divergence: Divergence
    axes: int


def describe(
    z: Tensor, sets: Sequence[ConvexSet], divergence: Divergence | None, axes: int
) -> tuple[Spec, list[Tensor]]:
    """The layout, and the tensors, of which `z` is the first."""
    pieces, tensors = [], [z]
    for holder in (*sets, divergence):
        kind, detail, held = _describe(holder, z)
        pieces.append((kind, detail, len(held)))
        tensors += held
    return (tuple(pieces), axes), tensors


def is_user_written(holder: ConvexSet | Divergence | None, z: Tensor) -> bool:
    if holder is None or _BUILT_IN.get(type(holder).__name__) is type(holder):
        return False
    return isinstance(holder, Divergence) or holder._polyhedron(z) is None


def _describe(holder: Any, z: Tensor) -> tuple[str, Any, list[Tensor]]:
    if holder is None:
        return "Euclidean", None, []
    form = holder._polyhedron(z) if isinstance(holder, ConvexSet) else None
    if form is not None:
        return _polyhedral_kind(holder, form), *form.flatten()
    if is_user_written(holder, z):
        template = _Template(holder)
        return "user", template, template.take_tensors()
    if isinstance(holder, KL):
        return "KL", holder.log_input, []
    if isinstance(holder, Ball):
        return "Ball", None, [holder.radius.to(z), holder.center.to(z)]
    weights = holder.weights if isinstance(holder, Euclidean) else None
    return type(holder).__name__, None, [] if weights is None else [weights.to(z)]


def _polyhedral_kind(convex: ConvexSet, form: Polyhedron) -> str:
    if isinstance(convex, LinearSet):
        return "Hyperplanes" if isinstance(convex, Hyperplanes) else "rows"
    if isinstance(convex, Simplex):
        return "Simplex"
    return "Box" if form.rise is None else "RateLimit"


def rebuild(layout: Spec, tensors: Sequence[Tensor]) -> Problem:
    """The inverse of `describe`. Tensors beyond those of the layout are ignored."""
    pieces, axes = layout
    z, supply = tensors[0], iter(tensors[1:])
    *members, last = (
        _rebuild(kind, detail, list(islice(supply, size)), z) for kind, detail, size in pieces
    )
    assert isinstance(last.module, Divergence)
    return Problem(z, members, last.module, axes)


def _rebuild(kind: str, detail: Any, held: list[Tensor], z: Tensor) -> Any:
    if kind in _POLYHEDRAL:
        return Member(kind, Polyhedron.unflatten(detail, held), None)
    if kind == "user":
        supply = (t.to(z) if t.is_floating_point() else t.to(z.device) for t in held)
        module: Any = _TEMPLATES[str(detail)].map_tensors(lambda _: next(supply))
        return Member(type(module).__name__, None, module)
    return Member(kind, None, _BUILT_IN[kind](*([detail] if kind == "KL" else held)))


def count_tensors(layout: Spec) -> int:
    return 1 + sum(size for _, _, size in layout[0])


def ranks(layout: Spec, tensors: Sequence[Tensor]) -> list[int | None]:
    """How many axes each tensor would have if it were per sample; None if unknown."""
    rank = tensors[0].ndim
    found: list[int | None] = [rank]
    for kind, detail, size in layout[0]:
        if kind in _POLYHEDRAL:
            found += _ranks(Polyhedron.unflatten(detail, tensors[len(found) :]), rank)
        elif kind == "Ball":
            found += [rank - 1, rank]
        else:
            found += [None if kind == "user" else rank] * size
    return found


_TEMPLATES: WeakValueDictionary[str, TensorHolder] = WeakValueDictionary()
_SERIALS = count()
_PLACEHOLDER = torch.empty(0)


class _Template(str):
    """A name for a user's module, which stays valid for as long as this object lives."""

    module: TensorHolder

    def __new__(cls, module: TensorHolder) -> "_Template":
        self = super().__new__(cls, f"{type(module).__name__} {next(_SERIALS)}")
        self.module = module
        return self

    def take_tensors(self) -> list[Tensor]:
        """Keep a copy of the module as it is now, without its tensors."""
        taken: list[Tensor] = []

        def take(tensor: Tensor) -> Tensor:
            taken.append(tensor)
            return _PLACEHOLDER

        self.module = _TEMPLATES[str(self)] = self.module.map_tensors(take)
        return taken
