"""A set on some of the entries."""

import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from ..linalg.maps import SELECTION, LinearMap
from ..linalg.samples import precise
from ..model.problem import Constraint, Interval, Opaque, Rates, static
from .base import CompositeSet, ConvexSet, check_set


class Part(CompositeSet):
    """`x[..., index]` lies in `set`. `index` is a slice, or a list of distinct integers."""

    def __init__(self, set: ConvexSet, index: slice | Sequence[int]) -> None:
        super().__init__()
        check_set(set, "Part's set")
        self.set = set
        self.index = _checked_index(index)

    def extra_repr(self) -> str:
        return f"index={self.index}"

    def project(self, z: Tensor) -> Tensor:
        places = self._places(z)
        return z.index_copy(-1, places, self.set.project(z[..., places]))

    def violation(self, x: Tensor) -> Tensor:
        return self.set.violation(x[..., self._places(x)])

    def _user_written(self) -> list[object]:
        return super()._user_written() or self.set._user_written()

    def _span(self, z: Tensor) -> int:
        return self.set._span(z)

    def _places(self, z: Tensor) -> Tensor:
        width = static(z.shape[-1])
        if isinstance(self.index, slice):
            chosen = range(width)[self.index]
            return chosen.start + chosen.step * torch.arange(len(chosen), device=z.device)
        for place in self.index:
            if not -width <= place < width:
                raise ValueError(
                    f"Part's index {place} is out of range: z has shape {tuple(z.shape)}, "
                    f"so it must be from {-width} to {width - 1}"
                )
        places = [place % width for place in self.index]
        if len({*places}) < len(places):
            raise ValueError(f"Part's index must not repeat an entry, but is {list(self.index)}")
        return torch.tensor(places, dtype=torch.int64, device=z.device)

    def _constraints(self, z: Tensor) -> list[Constraint]:
        places = self._places(z)
        part = z.new_empty(()).expand(*z.shape[:-1], places.shape[0])
        try:
            inner = self.set._lowered(part)
        except ValueError as error:
            raise ValueError(f"on the entries that Part's index selects, {error}") from None
        return [self._widened(each, places, z) for each in inner]

    def _widened(self, inner: Constraint, places: Tensor, z: Tensor) -> Constraint:
        """A constraint on the part, as one on the whole, which leaves the other entries free."""
        convex, matrix, offset, _ = inner
        width = z.shape[-1]
        if matrix is None and type(convex) is Opaque:
            span = self._span(z)
            view = (*[static(size) for size in z.shape[z.ndim - span : -1]], static(len(places)))
            columns = _columns(places, z, span)
            picks = torch.stack([torch.arange(len(columns), device=z.device), columns])
            ones = z.new_ones(columns.shape)
            selection = LinearMap(ones, picks, math.prod(view), -span, span, SELECTION)
            seen = Opaque(convex.tensors, convex.kind, convex.lacks, view)
            return Constraint(seen, selection, flattened(offset, view))
        if type(convex) is Rates:
            defaults = (math.inf, math.inf, 0.0)
            pairs = zip(convex, defaults, strict=True)
            return Constraint(Rates(*[_scattered(t, places, width, far) for t, far in pairs]))
        if matrix is None or matrix.axis + matrix.span < 0:
            # Rows along an earlier axis hold at each of the last axis's positions.
            axis = -1 if matrix is None else -2
            lower = _scattered(convex.lower, places, width, -math.inf, axis)
            upper = _scattered(convex.upper, places, width, math.inf, axis)
            return Constraint(Interval(lower, upper), matrix and matrix.with_entries(matrix.matrix))
        columns = _columns(places, z, matrix.span)
        entries = matrix.matrix
        indices = matrix.indices
        if indices is None:
            entries = _scattered(entries, columns, math.prod(z.shape[matrix.axis :]), 0.0)
        else:
            indices = torch.stack([indices[0], columns[indices[1]]])
        return Constraint(convex, matrix.with_entries(entries, indices), offset)


def flattened(tensor: Tensor | None, shape: Sequence[int]) -> Any:
    """A tensor that broadcasts to `(..., *shape)`, with those axes as one."""
    if tensor is None:
        return None
    return tensor.expand(*tensor.shape[: -len(shape)], *shape).flatten(-len(shape))


def _columns(places: Tensor, z: Tensor, span: int) -> Tensor:
    """Where the part lies in the last `span` axes of `z`, flattened."""
    lines = torch.arange(math.prod(z.shape[z.ndim - span : -1]), device=z.device)
    return (lines[:, None] * z.shape[-1] + places).flatten()


def _scattered(tensor: Any, places: Tensor, size: int, fill: float, axis: int = -1) -> Any:
    if tensor is None:
        return None
    tensor = tensor[(None,) * max(-axis - tensor.ndim, 0)].movedim(axis, -1)
    tensor = (tensor if tensor.is_floating_point() else precise(tensor)).expand(
        *tensor.shape[:-1], places.shape[0]
    )
    whole = tensor.new_full((*tensor.shape[:-1], size), fill)
    return whole.index_copy(-1, places, tensor).movedim(-1, axis)


def _checked_index(index: Any) -> slice | tuple[int, ...]:
    if isinstance(index, slice):
        if not all(
            end is None or isinstance(end, Integral)
            for end in (index.start, index.stop, index.step)
        ):
            raise TypeError(f"Part's index must be a slice of integers, not {index}")
        if index.step == 0:
            raise ValueError(f"Part's index must not have a step of 0, but is {index}")
        return index
    entries = index.tolist() if hasattr(index, "tolist") else index
    if not isinstance(entries, (list, tuple, range)) or any(
        isinstance(each, bool) or not isinstance(each, Integral) for each in entries
    ):
        raise TypeError(f"Part's index must be a slice or a list of integers, not {index!r:.60}")
    return tuple([int(each) for each in entries])
