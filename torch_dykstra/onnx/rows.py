"""A polyhedron over flat samples, whose matrices stay as the user gave them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.maps import LinearMap
from ..model.problem import Constraint, Interval, Problem


class Rows(NamedTuple):
    """Several maps, stacked. `shapes` are those of each map's values, for one sample."""

    maps: tuple[LinearMap, ...]
    shapes: tuple[tuple[int, ...], ...]
    sample: tuple[int, ...]

    @staticmethod
    def of(problem: Problem) -> "Rows":
        sample = tuple([int(size) for size in problem.z.shape[-problem.axes :]])
        shapes = [tuple([int(size) for size in each.shape(sample)]) for each in problem.rows]
        return Rows(tuple([each.map for each in problem.rows]), tuple(shapes), sample)

    def apply(self, x: Tensor) -> Tensor:
        x = x.reshape(*x.shape[:-1], *self.sample)
        pairs = zip(self.maps, self.shapes, strict=True)
        return torch.cat([each.apply(x).flatten(-len(shape)) for each, shape in pairs], -1)

    def transpose(self, y: Tensor) -> Tensor:
        pieces = y.split([math.prod(shape) for shape in self.shapes], -1)
        pushed = [
            each.transpose(piece.reshape(*y.shape[:-1], *shape), self.sample)
            for each, piece, shape in zip(self.maps, pieces, self.shapes, strict=True)
        ]
        return sum(pushed[1:], pushed[0]).flatten(-len(self.sample))

    def with_entries(self, entries: Sequence[Tensor]) -> "Rows":
        maps = [each.with_entries(new) for each, new in zip(self.maps, entries, strict=True)]
        return Rows(tuple(maps), self.shapes, self.sample)


def filled(interval: Interval, like: Tensor) -> tuple[Tensor, Tensor]:
    """Both bounds, with the shape of `like`."""
    lower, upper = (
        torch.full_like(like, far) if bound is None else bound.expand_as(like)
        for bound, far in zip(interval, (-math.inf, math.inf), strict=True)
    )
    return lower, upper


def row_bounds(row: Constraint, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The bounds on `L x`, and the magnitude of the offset that was moved into them.

    A row whose matrix is not finite gets bounds of NaN.
    """
    offset = row.values(z.nan_to_num(0.0).clamp(0, 0))
    lower, upper = filled(row.set, offset)
    return lower - offset, upper - offset, offset.abs()


def is_crossed(lower: Tensor, upper: Tensor) -> Tensor:
    return (lower > upper) | (lower == math.inf) | (upper == -math.inf)
