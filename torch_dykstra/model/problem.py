"""The one form of a problem: an objective, and constraints `L x + b ∈ C`.

Its tensors broadcast by PyTorch's rules. An operator takes it as a layout of plain values and a
list of tensors, and a solver takes it with a single batch axis.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple, TypeAlias
from weakref import WeakValueDictionary

import torch
from torch import Tensor

from ..linalg.maps import LinearMap, differences
from ..linalg.samples import per_sample, precise

Layout: TypeAlias = tuple[Any, ...]

KINDS: WeakValueDictionary[str, Any] = WeakValueDictionary()
"""By name, what can rebuild a set or a divergence from its tensors."""


class Interval(NamedTuple):
    """`lower ≤ v ≤ upper`, entry by entry. A bound of None is infinite."""

    lower: Tensor | None
    upper: Tensor | None


class Rates(NamedTuple):
    """`-fall ≤ v[k] - v[k-1] ≤ rise` along the last axis but one, from `previous` if given."""

    rise: Tensor
    fall: Tensor
    previous: Tensor | None


class Opaque(NamedTuple):
    """A curved set, or a user's divergence, which is known only through its own methods."""

    tensors: tuple[Any, ...]
    kind: str
    lacks: tuple[int, ...] | None
    """How many of the point's trailing axes each tensor lacks. None for a user's module."""
    view: tuple[int, ...] = ()
    """The shape in which a set sees the rows of `L x + b`."""
    batch: tuple[int, ...] | None = None
    """The batch axes that a user's module expects, once the problem has only one."""

    def module(self) -> Any:
        return KINDS[str(self.kind)]._rebuilt(self.tensors)


class Constraint(NamedTuple):
    """`L x + b ∈ C`, where a map of None is the identity.

    An interval or a rate limit on `x` itself is a *limit*, and has no offset. Its multipliers are
    never stored, since they are what the other constraints leave of the objective's gradient.
    """

    set: Any
    """An `Interval`, `Rates` or `Opaque`."""
    map: LinearMap | None = None
    offset: Tensor | None = None
    owner: int = 0
    """Which of the user's sets it came from."""

    def shape(self, shape: Sequence[int]) -> tuple[int, ...]:
        """The shape of `L x`, given that of `x`."""
        return tuple(shape) if self.map is None else self.map.shape(shape)

    def apply(self, x: Tensor) -> Tensor:
        return x if self.map is None else self.map.apply(x)

    def values(self, x: Tensor) -> Tensor:
        """`L x + b`."""
        return self.apply(x) if self.offset is None else self.apply(x) + self.offset.to(x.dtype)

    def transpose(self, y: Tensor, shape: Sequence[int]) -> Tensor:
        return y if self.map is None else self.map.transpose(y, shape)

    def as_rows(self, x: Tensor) -> "Constraint":
        """A rate limit as one sparse row for each entry of `x`. Anything else stays as it is."""
        if type(self.set) is not Rates:
            return self
        rise, fall, previous = self.set
        steps, width = x.shape[-2:]
        links = differences(static(steps * width), static(width), x, span=2)
        if rise is None:  # The adjoint has no use for the limits.
            return Constraint(Interval(None, None), links, None, self.owner)
        first = torch.arange(steps, device=x.device)[:, None].expand(steps, width) == 0
        free = first if previous is None else torch.zeros_like(first)
        rise, fall = (torch.where(free, math.inf, precise(t)).flatten(-2) for t in (rise, fall))
        if previous is not None:
            previous = torch.where(first, -torch.atleast_1d(previous).unsqueeze(-2), 0).flatten(-2)
        return Constraint(Interval(-fall, rise), links, previous, self.owner)


QUADRATIC, ENTROPY, LOGITS, BREGMAN = "quadratic", "entropy", "logits", "bregman"


class Objective(NamedTuple):
    """`½ (x - z)ᵀ Q (x - z) + linearᵀ x`, or a Bregman divergence of `x` from `z`.

    `Q` is `hessian`, or else `diag(weights)`, or else the identity. The kinds `ENTROPY` and
    `LOGITS` are Kullback and Leibler's, given `z` or its logarithm.
    """

    z: Tensor
    kind: str = QUADRATIC
    weights: Tensor | None = None
    hessian: LinearMap | None = None
    """Symmetric, and over the whole sample."""
    linear: Tensor | None = None
    divergence: Opaque | None = None


class Problem:
    """At most one constraint is a rate limit. A sample is the last `axes` axes of `z`."""

    __slots__ = (
        *("objective", "constraints", "axes", "z"),
        *("plain", "bounds", "rates", "rows", "curved"),
    )

    def __init__(self, objective: Objective, constraints: Sequence[Constraint], axes: int) -> None:
        self.objective, self.constraints, self.axes = objective, constraints, axes
        self.z, kind, weights, hessian, linear, _ = objective
        self.plain = kind == QUADRATIC and weights is None and hessian is None and linear is None
        """Whether it is a Euclidean projection."""
        self.bounds: list[Interval] = []
        self.rates: Rates | None = None
        self.rows: list[Any] = []
        self.curved: list[Constraint] = []
        for each in constraints:
            if type(each.set) is Opaque:
                self.curved.append(each)
            elif each.map is not None:
                self.rows.append(each)
            elif type(each.set) is Rates:
                self.rates = each.set
            else:
                self.bounds.append(each.set)

    def box(self) -> Interval:
        """The tightest of the bounds."""
        lower, upper = self.bounds[0] if self.bounds else (None, None)
        for more in self.bounds[1:]:
            if lower is not None and upper is not None:
                assert more.lower is not None and more.upper is not None
                lower = torch.maximum(precise(lower), precise(more.lower))
                upper = torch.minimum(precise(upper), precise(more.upper))
        return Interval(lower, upper)

    def limits(self) -> list[Constraint]:
        return [c for c in self.constraints if c.map is None and type(c.set) is not Opaque]

    def is_dense_polyhedron(self) -> bool:
        """Whether it is a Euclidean projection onto bounds and dense rows over the whole sample."""
        if not (self.plain and self.rows) or self.curved or self.rates:
            return False
        return all(c.map.indices is None and c.map.span == self.axes for c in self.rows)

    def is_separable(self) -> bool:
        """Whether the objective is a weighted distance, and no rate limit ties the steps."""
        _, kind, _, hessian, linear, _ = self.objective
        return kind == QUADRATIC and hessian is None and linear is None and self.rates is None

    def sizes(self) -> list[int]:
        """How many multipliers a sample has for each block of rows, and then each curved set."""
        sample = self.z.shape[-self.axes :]
        return [math.prod(each.shape(sample)) for each in (*self.rows, *self.curved)]

    def split(self, joined: Tensor) -> list[Tensor]:
        """Values for all of those multipliers, as a tensor for each constraint."""
        shape = (*joined.shape[:-1], *self.z.shape[-self.axes :])
        sizes = self.sizes()
        pieces = joined.split(sizes, -1) if len(sizes) > 1 else [joined] * len(sizes)
        pairs = zip(pieces, (*self.rows, *self.curved), strict=True)
        return [piece.reshape(each.shape(shape)) for piece, each in pairs]

    def transpose(self, multipliers: Tensor) -> Tensor:
        """`Lᵀ y`, over every constraint but the limits."""
        shape = (*multipliers.shape[:-1], *self.z.shape[-self.axes :])
        pairs = zip((*self.rows, *self.curved), self.split(multipliers), strict=True)
        return sum([each.transpose(y, shape) for each, y in pairs], multipliers.new_zeros(shape))

    def at(self, z: Tensor) -> "Problem":
        """The same problem for another `z`."""
        return Problem(Objective(z, *self.objective[1:]), self.constraints, self.axes)

    def projecting(self, z: Tensor) -> "Problem":
        """The Euclidean projection of `z` onto the same constraints."""
        return Problem(Objective(z), self.constraints, self.axes)

    def without_rates(self) -> "Problem":
        """The same problem, with its rate limit as the last block of rows."""
        if self.rates is None:
            return self
        others = [each for each in self.constraints if each.set is not self.rates]
        return Problem(self.objective, [*others, Constraint(self.rates).as_rows(self.z)], self.axes)

    def without_empty_rows(self) -> "Problem":
        if 0 not in [each.map.count_rows() for each in self.constraints if each.map is not None]:
            return self
        kept = [each for each in self.constraints if each.map is None or each.map.count_rows()]
        return Problem(self.objective, kept, self.axes)

    def user_written(self) -> list[Opaque]:
        modules = [self.objective.divergence, *[each.set for each in self.curved]]
        return [each for each in modules if each is not None and each.lacks is None]

    def flatten(self) -> tuple[Layout, list[Tensor]]:
        """A description made of plain values, and the tensors, of which `z` is the first."""
        z, kind, weights, hessian, linear, divergence = self.objective
        slots, parts = [z, weights, linear], []
        goal = (kind, _take_map(hessian, slots), divergence and _take_set(divergence, slots))
        for convex, matrix, offset, owner in self.constraints:
            parts.append((_take_set(convex, slots), _take_map(matrix, slots), owner))
            slots.append(offset)
        present = tuple([slot is not None for slot in slots])
        return (self.axes, goal, tuple(parts), present), [t for t in slots if t is not None]

    @staticmethod
    def unflatten(layout: Layout, tensors: Sequence[Any]) -> "Problem":
        """The inverse of `flatten`. Tensors beyond those of the layout are ignored."""
        axes, (kind, hessian, divergence), parts, present = layout
        supply = iter(tensors)
        slots: Iterator[Any] = iter([next(supply) if filled else None for filled in present])
        z, weights, linear = next(slots), next(slots), next(slots)
        hessian = _make_map(hessian, slots)
        divergence = divergence and _make_set(divergence, slots)
        constraints = [
            Constraint(_make_set(convex, slots), _make_map(matrix, slots), next(slots), owner)
            for convex, matrix, owner in parts
        ]
        return Problem(Objective(z, kind, weights, hessian, linear, divergence), constraints, axes)

    def map_tensors(self, change: Callable[[Tensor], Tensor]) -> "Problem":
        layout, tensors = self.flatten()
        return Problem.unflatten(layout, [change(t) for t in tensors])

    def double(self) -> "Problem":
        return self.map_tensors(lambda t: t.double() if t.is_floating_point() else t)

    def ranks(self) -> list[int | None]:
        """How many axes each tensor would have if it were per sample. None if it cannot be."""
        rank, (_, _, _, hessian, _, divergence) = self.z.ndim, self.objective
        ranks = [rank, rank, rank, *_map_ranks(hessian, rank)]
        ranks += [None] * len(divergence.tensors) if divergence else []
        for convex, matrix, _, _ in self.constraints:
            rows = rank if matrix is None else rank - matrix.span + 1
            if type(convex) is Opaque:
                seen = rows if matrix is None else rows - 1 + len(convex.view)
                lacks = convex.lacks or [None] * len(convex.tensors)
                ranks += [None if axes is None else seen - axes for axes in lacks]
            else:
                ranks += [rows, rows, rows - 1][: len(convex)]
            ranks += [*_map_ranks(matrix, rank), rows]
        return [r for r, filled in zip(ranks, self.flatten()[0][3], strict=True) if filled]

    def with_one_batch_axis(self) -> "Problem":
        batch = self.z.shape[: -self.axes]
        if len(batch) == 1:
            return self
        if not (batch or self.user_written()):
            return self.at(self.z.unsqueeze(0))
        layout, (z, *tensors) = self.flatten()
        tensors = [
            t if rank is None or not batch else per_sample(t, batch, rank - len(batch))
            for t, rank in zip(tensors, self.ranks()[1:], strict=True)
        ]
        z = z.reshape(math.prod(batch), *z.shape[len(batch) :])
        flat = Problem.unflatten(layout, [z, *tensors])

        def told(module: Any) -> Any:
            is_users = type(module) is Opaque and module.lacks is None and module.batch is None
            return module._replace(batch=tuple(batch)) if is_users else module

        objective = flat.objective._replace(divergence=told(flat.objective.divergence))
        return Problem(
            objective, [c._replace(set=told(c.set)) for c in flat.constraints], self.axes
        )

    def select(self, samples: Tensor) -> "Problem":
        """Some of the samples of a problem that has one batch axis, and no user's module."""
        layout, tensors = self.flatten()
        count = len(self.z)
        pairs = zip(tensors, self.ranks(), strict=True)
        chosen = [
            t.index_select(0, samples) if t.ndim == rank and len(t) == count else t
            for t, rank in pairs
        ]
        return Problem.unflatten(layout, chosen)


def static(size: int) -> int:
    """A size as a plain integer, which a layout needs and a compiler would keep symbolic."""
    return len(range(size))


def _take_set(convex: Any, slots: list[Any]) -> tuple[Any, ...]:
    if type(convex) is Opaque:
        slots += convex.tensors
        return (len(convex.tensors), convex.kind, convex.lacks, convex.view, convex.batch)
    slots += convex
    return (len(convex),)


def _make_set(settings: tuple[Any, ...], slots: Iterator[Any]) -> Any:
    tensors = tuple(islice(slots, settings[0]))
    if len(settings) > 1:
        return Opaque(tensors, *settings[1:])
    return Interval(*tensors) if len(tensors) == 2 else Rates(*tensors)


def _take_map(matrix: LinearMap | None, slots: list[Any]) -> tuple[Any, ...] | None:
    if matrix is None:
        return None
    slots += [matrix.matrix, matrix.indices]
    return (matrix.sparse_height, matrix.axis, matrix.span, matrix.pattern)


def _make_map(settings: tuple[Any, ...] | None, slots: Iterator[Any]) -> LinearMap | None:
    return None if settings is None else LinearMap(next(slots), next(slots), *settings)


def _map_ranks(matrix: LinearMap | None, rank: int) -> list[int | None]:
    return [] if matrix is None else [matrix.rank_per_sample(rank), None]
