"""How each kind of curved set is written with cones and linear rows.

A constraint holds for several copies of its set, such as one for each step of a plan. Arrays here
have the axes (copy, entry), after one for the batch if they hold values.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...model.curved import Curved
from ...model.problem import Constraint, Problem
from ...model.standard_form import spread, stack_matrices
from ...runtime.storage import array
from .builder import ZERO, Bounds, Builder, Kind
from .entries import Entries

VAST = 1e100
"""In place of an infinite radius."""
_NEARLY_LARGEST = 1e-6
"""Without `x`, an entry of an l1 ball is off its centre if its multiplier is this near the top."""


class Values(NamedTuple):
    """One call's tensors of a curved constraint."""

    center: ndarray
    """Less the constraint's offset."""
    radius: ndarray | None
    slope: ndarray | None


class Guess(NamedTuple):
    """A point of the lifted program, and its activity, by the builder's numbers."""

    points: ndarray
    activity: ndarray


class Block:
    """One curved constraint's part of the lifted program. It keeps only the constraint's map."""

    rows: ndarray
    """Those that hold `L x`."""

    def __init__(self, builder: Builder, problem: Problem, constraint: Constraint) -> None:
        curved = Curved(constraint, problem.z.shape)
        self.map = constraint.map
        self.sample_shape = curved.sample
        self.rows_shape = curved.rows
        self.set_shape = curved.shape[1:]
        self.size = self.set_shape[-1]
        self.copies = math.prod(self.set_shape[:-1])
        self.rows = self.add_to(builder)
        if self.map is None:
            builder.add_entries(1.0, self.rows, np.arange(self.rows.size, dtype=np.int64))
        else:
            entries = Entries.of(stack_matrices(problem, [self.map]))
            builder.entries.append(entries.in_rows(self.rows.ravel()))

    def add_to(self, builder: Builder) -> ndarray:
        """Add all but the entries of `L`. Returns `rows`."""
        raise NotImplementedError

    def read(self, constraint: Constraint, z: Tensor) -> Values:
        limit = constraint.set.module()._norm_limit()
        center = array(spread(limit and limit.center, z, 0.0, self.set_shape))
        if constraint.offset is not None:
            center = center - array(spread(constraint.offset, z, 0.0, self.rows_shape))
        center = center.reshape(-1, *self.rows.shape)
        if limit is None:
            return Values(center, None, None)
        return Values(center, self._per_copy(limit.radius, z), self._per_copy(limit.slope, z))

    def bounds(self, values: Values) -> list[Bounds]:
        return [Bounds(self.rows, values.center)]

    def complete(self, guess: Guess, values: Values, x: ndarray | None) -> None:
        """Fill in what `add_to` added, from the multipliers of `rows`."""

    def _per_copy(self, values: Tensor | None, z: Tensor) -> ndarray | None:
        if values is None:
            return None
        return array(spread(values.unsqueeze(-1), z, 1.0, (*self.set_shape[:-1], 1)))


class Matrices(Block):
    """Only the last resort takes these."""

    def add_to(self, builder: Builder) -> ndarray:
        return builder.add_matrices(self.copies // self.size, self.size)


class Cones(Block):
    """The first row of each is multiplied by its slope: see `Lifting.load`."""

    def add_to(self, builder: Builder) -> ndarray:
        return builder.add_cones(self.copies, self.size)


class Balls(Block):
    """Each is a cone whose first row is the constant radius."""

    def add_to(self, builder: Builder) -> ndarray:
        rows = builder.add_cones(self.copies, 1 + self.size)
        self.radius_rows = rows[:, 0]
        return rows[:, 1:]

    def bounds(self, values: Values) -> list[Bounds]:
        assert values.radius is not None
        heights = Bounds(self.radius_rows, -np.minimum(values.radius, VAST))
        return [heights, Bounds(self.rows, values.center)]

    def complete(self, guess: Guess, values: Values, x: ndarray | None) -> None:
        norms = np.hypot.reduce(abs(guess.points[:, self.rows]), -1)
        # A ball of no radius is at its cone's apex, where the multiplier is inside the polar cone.
        guess.points[:, self.radius_rows] = np.where(values.radius == 0, -2 * norms, -norms)


class L1Balls(Block):
    """`L x - center = u - v`, with `u` and `v` at least 0, and `Σ (u + v)` at most the radius."""

    def add_to(self, builder: Builder) -> ndarray:
        rows = builder.add(Kind.LINEAR_ROW, self.copies, self.size)
        self.radius_rows = builder.add(Kind.LINEAR_ROW, self.copies)
        self.parts = builder.add(Kind.UNKNOWN, 2, self.copies, self.size)
        for part, sign in zip(self.parts, (1.0, -1.0), strict=True):
            builder.add_entries(-sign, rows, part)
            builder.add_entries(1.0, self.radius_rows.repeat(self.size), part)
        return rows

    def bounds(self, values: Values) -> list[Bounds]:
        return [
            Bounds(self.rows, values.center, values.center),
            Bounds(self.radius_rows, None, values.radius),
            Bounds(self.parts, ZERO),
        ]

    def complete(self, guess: Guess, values: Values, x: ndarray | None) -> None:
        multipliers = guess.points[:, self.rows]
        sizes = abs(multipliers)
        largest = sizes.max(-1, keepdims=True)
        guess.points[:, self.radius_rows] = largest[..., 0]
        guess.activity[:, self.radius_rows] = largest[..., 0] > 0
        guess.activity[:, self.rows] = largest > 0

        distances = _NEARLY_LARGEST * largest if x is None else abs(self._apply(x) - values.center)
        is_off_center = distances > largest - sizes
        for part, sign in zip(self.parts, (1, -1), strict=True):
            is_free = is_off_center & (sign * multipliers > 0)
            guess.points[:, part] = is_free * distances
            guess.activity[:, part] = is_free - 1

    def _apply(self, x: ndarray) -> ndarray:
        if self.map is not None:
            x = array(self.map.apply(torch.from_numpy(x).reshape(-1, *self.sample_shape)))
        return x.reshape(-1, *self.rows.shape)


def kind_of(constraint: Constraint) -> type[Block]:
    limit: Any = constraint.set.module()._norm_limit()
    if limit is None:
        return Matrices
    if limit.radius is None:
        return Cones
    return Balls if limit.order == 2 else L1Balls
