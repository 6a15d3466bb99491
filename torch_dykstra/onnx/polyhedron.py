"""A polyhedron over flat samples, whose matrices stay as the user gave them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.maps import LinearMap
from ..model.problem import Constraint, Interval, Problem
from .certificates import Bounds, Sum


class StackedMaps(NamedTuple):
    """`shapes` are those of each map's values, for one sample."""

    maps: tuple[LinearMap, ...]
    shapes: tuple[tuple[int, ...], ...]
    sample: tuple[int, ...]

    @staticmethod
    def of(problem: Problem) -> "StackedMaps":
        sample = tuple([int(size) for size in problem.z.shape[-problem.axes :]])
        shapes = [tuple([int(size) for size in each.shape(sample)]) for each in problem.rows]
        return StackedMaps(tuple([each.map for each in problem.rows]), tuple(shapes), sample)

    def apply(self, x: Tensor) -> Tensor:
        x = _unflattened(x, self.sample)
        pairs = zip(self.maps, self.shapes, strict=True)
        return torch.cat([each.apply(x).flatten(-len(shape)) for each, shape in pairs], -1)

    def transpose(self, y: Tensor) -> Tensor:
        sizes = [math.prod(shape) for shape in self.shapes]
        pieces = y.split(sizes, -1) if len(sizes) > 1 else (y,)
        parts = [
            each.transpose(_unflattened(piece, shape), self.sample)
            for each, piece, shape in zip(self.maps, pieces, self.shapes, strict=True)
        ]
        return sum(parts[1:], parts[0]).flatten(-len(self.sample))

    def with_entries(self, entries: Sequence[Tensor]) -> "StackedMaps":
        maps = [each.with_entries(new) for each, new in zip(self.maps, entries, strict=True)]
        return StackedMaps(tuple(maps), self.shapes, self.sample)


class Polyhedron:
    """`x` in `box`, and `A x` in `row_bounds`, under the weights `W`."""

    def __init__(self, problem: Problem) -> None:
        z, axes = problem.z, problem.axes
        self.A = StackedMaps.of(problem)
        self.magnitudes = self.A.with_entries([each.matrix.abs() for each in self.A.maps])
        self.width = math.prod(self.A.sample)
        weights = problem.objective.weights
        self.weights = None if weights is None else weights.expand_as(z).flatten(-axes)
        self.box = Bounds(*[each.flatten(-axes) for each in filled(problem.box(), z)])
        blocks = [
            [each.flatten(z.ndim - axes) for each in row_bounds(row, z)] for row in problem.rows
        ]
        lower, upper, self.offset = (torch.cat(parts, -1) for parts in zip(*blocks, strict=True))
        self.row_bounds = Bounds(lower, upper)

    def row_values(self, x: Tensor) -> Sum:
        return Sum(self.A.apply(x), self.magnitudes.apply(x.abs()))

    def normal(self, y: Tensor) -> Sum:
        """`Aᵀ y`."""
        return Sum(self.A.transpose(y), self.magnitudes.transpose(y.abs()))

    def times_weights(self, x: Tensor) -> Tensor:
        return x if self.weights is None else x * self.weights

    def over_weights(self, x: Tensor) -> Tensor:
        return x if self.weights is None else x / self.weights


def filled(interval: Interval, like: Tensor) -> Bounds:
    """Both bounds, with the shape of `like`."""
    lower, upper = (
        torch.full_like(like, far) if bound is None else bound.expand_as(like)
        for bound, far in zip(interval, (-math.inf, math.inf), strict=True)
    )
    return Bounds(lower, upper)


def row_bounds(row: Constraint, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The bounds on `L x`, and the magnitude of the offset that was moved into them.

    A row whose matrix is not finite gets bounds of NaN.
    """
    offset = row.values(z.nan_to_num(0.0).clamp(0, 0))
    lower, upper = filled(row.set, offset)
    return lower - offset, upper - offset, offset.abs()


def _unflattened(flat: Tensor, shape: tuple[int, ...]) -> Tensor:
    """A reshape that changes nothing would still cost the graph its operators."""
    return flat.reshape(*flat.shape[:-1], *shape) if len(shape) > 1 else flat
