"""A problem as a conic solver takes it: sparse, with cones as its only curves.

The general kernel takes second-order cones, and the last resort semidefinite ones too. An l1 ball
is lifted to a polyhedron. So are running sums, which are dense only until each is written in terms
of the one before.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...linalg.maps import LinearMap
from ...model.curved import Curved
from ...model.problem import Problem
from ...model.standard_form import spread, stack_intervals, stack_matrices, stack_objective
from ...runtime.rounding import EPS
from ..arrays import array
from . import kernel as newton

_LONG = 64
"""Fewer running sums than this are as quick dense."""
VAST = 1e100
"""In place of an infinite radius."""


class Entries(NamedTuple):
    values: ndarray
    """With a batch axis."""
    rows: ndarray
    columns: ndarray

    @staticmethod
    def of(matrix: LinearMap) -> "Entries":
        values = array(matrix.matrix)
        if matrix.indices is not None:
            return Entries(values, *array(matrix.indices))
        rows, columns = np.divmod(filled := np.flatnonzero(values.any(0)), values.shape[-1])
        return Entries(values.reshape(len(values), -1).take(filled, 1), rows, columns)

    def where(self, chosen: ndarray) -> "Entries":
        """At these indices."""
        return Entries._make(each.take(chosen, -1) for each in self)


class Norms(NamedTuple):
    """Where one constraint's balls lie, with a row of `places` for each."""

    curved: Curved
    radius: ndarray
    center: ndarray
    places: ndarray
    limits: ndarray
    """The row that holds each ball's radius."""
    parts: ndarray | None
    """For l1 balls: the unknowns for the positive and the negative part of each entry."""

    def distances(self, x: ndarray) -> ndarray:
        """Of each entry from its centre."""
        values = array(self.curved.apply(torch.from_numpy(x)))
        return abs(values.reshape(len(x), *self.places.shape) - self.center)


class Conic:
    """Unknowns and rows are added in any order, and numbered as they come.

    A solver wants the unknowns, the linear rows, the second-order cones' rows and the matrices'
    entries in turn. `position` says where it has each.
    """

    UNKNOWN, ROW, CONE, MATRIX = range(4)

    def __init__(self, problem: Problem) -> None:
        """The problem has no rate limit."""
        z, box = problem.z, problem.box()
        self.count, self.width = len(z), z.shape[1:].numel()
        self._kinds: list[ndarray] = []
        self._lower: list[ndarray] = []
        self._upper: list[ndarray] = []
        self._entries: list[Entries] = []
        self.cones: list[int] = []
        """The size of each second-order cone."""
        self.matrices: list[int] = []
        """The order of each semidefinite matrix."""
        self._norms: list[Norms] = []
        lower, upper = spread(box.lower, z, -math.inf), spread(box.upper, z, math.inf)
        self._add(self.UNKNOWN, array(lower), array(upper))
        low, high, self.offsets = map(array, stack_intervals(problem))
        rows = self._add(self.ROW, low, high)
        self._add_matrix(Entries.of(stack_matrices(problem)), rows, has_running_sums(problem))
        curved = problem.double().curved if problem.curved else []
        blocks = [(rows, np.ones((1, len(rows))))]
        blocks += [self._add_curved(problem, Curved(each, z.shape)) for each in curved]

        kinds = np.concatenate(self._kinds)
        order = np.argsort(kinds, kind="stable")
        self.position = np.argsort(order, kind="stable")
        self.places = self.position[np.concatenate([places for places, _ in blocks])]
        self.factors = _joined([factors for _, factors in blocks])
        """The caller's multipliers are the kernel's at `places`, times these."""
        self.height = len(rows)
        self.unknowns, self.linear_rows = np.bincount(kinds, minlength=2)[:2].tolist()
        padding = np.zeros((1, self.unknowns - self.width))
        objective = [_joined([each, padding]) for each in self._add_objective(problem)]
        values, rows, columns = (_joined(each) for each in zip(*self._entries, strict=True))
        self.indices = self.position[np.stack([rows, columns])]
        bounds = (_joined(each).take(order, 1) for each in (self._lower, self._upper))
        self.programs = newton.Programs._make([values, *objective, *bounds])

    @cached_property
    def layout(self) -> newton.Layout:
        return newton.analyse(self.indices, self.unknowns, self.linear_rows, tuple(self.cones))

    def lift(self, x: ndarray | None, y: ndarray) -> tuple[ndarray, ndarray]:
        """The kernel's point, with NaN where it is not known, and the sides of what was added."""
        points = np.full((self.count, len(self.position)), np.nan)
        sides = np.zeros(points.shape, np.int8)
        sides[:, self.layout.pattern.width :] = 1
        points[:, : self.width], points[:, self.places] = (
            np.nan if x is None else x,
            y / self.factors,
        )
        for norms in self._norms:
            places, limits = self.position[norms.places], self.position[norms.limits]
            forces = points[:, places]
            if norms.parts is None:
                # A ball of no radius is held at its cone's apex.
                points[:, limits] = np.hypot.reduce(abs(forces), -1) * (-1 - (norms.radius == 0))
                continue
            points[:, limits] = level = abs(forces).max(-1)
            excess = abs(forces) - level[..., None]
            distance = 1e-6 * level[..., None] if x is None else norms.distances(x)
            is_active, parts = level > 0, self.position[norms.parts]
            sides[:, limits], sides[:, places] = is_active, is_active[..., None]
            for part, sign in zip(parts, (1, -1), strict=True):
                is_free = (sign * forces > 0) & (distance + excess > 0)
                points[:, part], sides[:, part] = is_free * distance, is_free - 1
        return points, np.ascontiguousarray(sides[:, : self.layout.pattern.linear_end])

    def widened(self, precision: float) -> newton.Programs:
        """With room for the rounding of the offsets, whose size the rows' bounds do not show."""
        room = np.zeros((len(self.offsets), len(self.position)))
        room[:, self.places[: self.height]] = np.nan_to_num(2 * precision * self.offsets, posinf=0)
        lower, upper = self.programs.lower - room, self.programs.upper + room
        return self.programs._replace(lower=lower, upper=upper)

    def _add(self, kind: int, lower: ndarray, upper: ndarray | float) -> ndarray:
        first, lower = sum(map(len, self._kinds)), lower.reshape(len(lower), -1)
        self._kinds.append(np.full(lower.shape[1], kind, np.int8))
        self._lower.append(lower)
        self._upper.append(upper if isinstance(upper, ndarray) else np.full_like(lower[:1], upper))
        return np.arange(first, first + lower.shape[1], dtype=np.int64)

    def _add_constant(self, value: float, rows: ndarray, columns: ndarray) -> None:
        self._entries.append(Entries(np.full((1, rows.size), value), rows.ravel(), columns.ravel()))

    def _add_objective(self, problem: Problem) -> tuple[ndarray, ndarray, ndarray]:
        """The diagonal of Q, z and q."""
        z, _, weights, hessian, linear, _ = stack_objective(problem)
        diagonal = np.ones((1, self.width)) if weights is None else array(weights)
        if hessian is not None:
            entries, diagonal = Entries.of(hessian), array(hessian.diagonal())
            self._entries.append(entries.where(np.flatnonzero(entries.rows != entries.columns)))
        return diagonal, array(z), np.zeros((1, self.width)) if linear is None else array(linear)

    def _add_matrix(self, matrix: Entries, rows: ndarray, has_running_sums: bool) -> None:
        """A row that is mostly a multiple of the one before is written as that, and the rest."""
        found = _recurrence(matrix, len(rows), self.width) if has_running_sums else None
        if found is not None:
            matrix, follows, ratios = found
            chained = np.flatnonzero(follows | np.roll(follows, -1))
            sums, links = np.zeros_like(rows), rows.copy()
            sums[chained] = self._add(self.UNKNOWN, np.full((1, len(chained)), -np.inf), np.inf)
            links[chained] = self._add(self.ROW, np.zeros((1, len(chained))), 0.0)
            self._add_constant(1.0, rows[chained], sums[chained])
            self._add_constant(-1.0, links[chained], sums[chained])
            self._entries.append(
                Entries(ratios, links, np.roll(sums, 1)).where(np.flatnonzero(follows))
            )
            rows = links
        self._entries.append(matrix._replace(rows=rows[matrix.rows]))

    def _add_curved(self, problem: Problem, curved: Curved) -> tuple[ndarray, ndarray]:
        """The rows that stand for the set's, and what they were multiplied by."""
        z, limit, (*copies, size) = problem.z, curved.module._norm_limit(), curved.shape[1:]
        offset = array(spread(curved.constraint.offset, z, 0.0, curved.rows))
        center = array(spread(limit and limit.center, z, 0.0, (*copies, size))) - offset
        factors = np.ones((1, curved.size))
        if limit is None:
            places = self._add(self.MATRIX, center, np.inf)
            self.matrices += [size] * (curved.size // size**2)
        elif limit.radius is None:
            slope = _per_copy(limit.slope, z, copies)
            factors = np.ones((len(slope), curved.size))
            factors[:, ::size] = slope
            places = self._add(self.CONE, center * factors, np.inf)
            self.cones += [size] * (curved.size // size)
        else:
            radius = _per_copy(limit.radius, z, copies)
            add = self._add_balls if limit.order == 2 else self._add_l1_balls
            center = center.reshape(len(center), -1, size)
            self._norms.append(Norms(curved, radius, center, *add(center, radius)))
            places = self._norms[-1].places.ravel()
        if curved.constraint.map is None:
            values, rows, columns = (
                factors,
                *np.tile(np.arange(curved.size, dtype=np.int64), (2, 1)),
            )
        else:
            values, rows, columns = Entries.of(stack_matrices(problem, [curved.constraint.map]))
            values = values * factors.take(rows, 1) if limit and limit.slope is not None else values
        self._entries.append(Entries(values, places[rows], columns))
        return places, factors

    def _add_balls(self, center: ndarray, radius: ndarray) -> tuple[ndarray, ndarray, None]:
        """Each is a cone whose first row is a constant."""
        (_, copies, size), height = center.shape, -np.minimum(radius, VAST)[..., None]
        rows = self._add(self.CONE, _joined([height, center]), np.inf).reshape(copies, size + 1)
        self.cones += [size + 1] * copies
        return rows[:, 1:], rows[:, 0], None

    def _add_l1_balls(self, center: ndarray, radius: ndarray) -> tuple[ndarray, ndarray, ndarray]:
        """L x - center = u - v, with u and v at least 0, and Σ (u + v) at most the radius."""
        shape = center.shape[1:]
        rows = self._add(self.ROW, center, center.reshape(len(center), -1)).reshape(shape)
        limits = self._add(self.ROW, np.full((1, shape[0]), -np.inf), radius)
        parts = self._add(self.UNKNOWN, np.zeros((1, 2, *shape)), np.inf).reshape(2, *shape)
        for part, sign in zip(parts, (-1.0, 1.0), strict=True):
            self._add_constant(sign, rows, part)
            self._add_constant(1.0, limits.repeat(shape[1]), part)
        return rows, limits, parts


def has_running_sums(problem: Problem) -> bool:
    """Whether the middle row of some long block is mostly a multiple of the row before."""
    for each in problem.rows:
        matrix = each.map
        if matrix.height >= _LONG and matrix.matrix.numel() > _LONG // 4 * matrix.height:
            before, row = _middle_rows(matrix)
            used = np.flatnonzero(row)
            with np.errstate(all="ignore"):
                ratios = before[used] / row[used]
                repeats = abs(ratios[1:] / ratios[:-1] - 1) <= 4 * EPS
            if repeats.sum() > max(_LONG / 4, 0.9 * len(used)):
                return True
    return False


def _middle_rows(matrix: LinearMap) -> ndarray:
    """Of the first sample."""
    values, first = matrix.matrix, matrix.height // 2 - 1
    if matrix.indices is None:
        return array(values[(0,) * (values.ndim - 2)][first : first + 2].double())
    rows, columns = array(matrix.indices)
    pair, chosen = np.zeros((2, columns.max() + 1)), (rows == first) | (rows == first + 1)
    pair[rows[chosen] - first, columns[chosen]] = array(values[(0,) * (values.ndim - 1)].double())[
        chosen
    ]
    return pair


def _recurrence(
    matrix: Entries, height: int, width: int
) -> tuple[Entries, ndarray, ndarray] | None:
    """Rows as `ratio * the row before + rest`: the rest, which rows follow so, and the ratios."""
    keys = matrix.rows * width + matrix.columns
    if (keys[1:] < keys[:-1]).any():
        order = np.argsort(keys, kind="stable")
        matrix, keys = matrix.where(order), keys[order]
    above = np.searchsorted(keys, keys - width)
    ratios = np.zeros((len(matrix.values), height))
    below = np.flatnonzero(keys[above] == keys - width)
    above, rows = above[below], matrix.rows[below]
    own, other = matrix.values.take(below, 1), matrix.values.take(above, 1)
    middles = np.searchsorted(rows, np.arange(height + 1, dtype=np.int64))
    middles = ((middles[1:] + middles[:-1]) // 2)[np.diff(middles) > 0]
    with np.errstate(all="ignore"):
        ratios[:, rows[middles]] = own[:, middles] / other[:, middles]
        cancels = (abs(own - ratios.take(rows, 1) * other) <= 4 * EPS * abs(own)).all(0)
    lengths = np.bincount(matrix.rows, minlength=height)
    rest = lengths + np.roll(lengths, 1) - 2 * np.bincount(rows[cancels], minlength=height)
    follows = 4 * (rest + 2) < lengths
    if 2 * lengths[follows].sum() < len(keys):
        return None
    kept, taken = np.ones(len(keys), bool), np.roll(follows, -1)[matrix.rows]
    cancels &= follows[rows]
    kept[below[cancels]] = taken[above[cancels]] = False
    values, rows, columns = matrix.where(np.flatnonzero(taken))
    parts = (matrix.where(np.flatnonzero(kept)), (-ratios[:, rows + 1] * values, rows + 1, columns))
    return Entries._make(map(_joined, zip(*parts, strict=True))), follows, ratios


def _per_copy(values: Tensor | None, z: Tensor, copies: Sequence[int]) -> ndarray:
    return array(spread(None if values is None else values.unsqueeze(-1), z, 1.0, (*copies, 1)))


def _joined(parts: Sequence[ndarray]) -> ndarray:
    """Along the last axis. Parts that the batch shares are repeated if others are its own."""
    shape = max(part.shape[:-1] for part in parts)
    joined, end = np.empty((*shape, sum(part.shape[-1] for part in parts)), parts[0].dtype), 0
    for part in parts:
        start, end = end, end + part.shape[-1]
        joined[..., start:end] = part
    return joined
