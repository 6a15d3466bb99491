"""A problem as a conic solver takes it: sparse, with cones as its only curves.

The kernel takes second-order cones, and the last resort semidefinite ones too. Running sums and l1
balls need more unknowns and rows than the caller has, so the problem is *lifted*.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ...model.problem import Problem
from ...model.standard_form import spread, stack_intervals, stack_matrices, stack_objective
from ...runtime.storage import array
from .builder import ZERO, Bounds, Builder, Kind
from .curved_sets import Guess, Values, kind_of
from .entries import Entries
from .program import Programs
from .running_sums import Recurrence, find_recurrence, has_running_sums

_FEWEST_SUMS = 64
"""Fewer running sums than this are factorised as quickly if they are left dense."""


class Lifted(NamedTuple):
    """One call's values. Each array has a first axis of the batch's length, or 1."""

    programs: Programs
    factors: ndarray
    """The caller's multipliers are the program's at `Lifting.places`, times these."""
    offsets: ndarray
    """The magnitude of the offset that was moved into each of the caller's rows' bounds."""
    curved: list[Values]


class Lifting:
    """All that depends only on the structure and the matrices. The problem has no rate limit.

    The program's vectors run over its unknowns, its linear rows, its second-order cones' rows and
    its matrices' entries, in turn. The caller's `x` comes first.
    """

    def __init__(self, problem: Problem) -> None:
        builder = Builder()
        self.width = problem.z.shape[1:].numel()
        self._x = builder.add(Kind.UNKNOWN, self.width)
        self._links = np.zeros(0, np.int64)
        """The equalities that define the running sums."""
        self._rows = self._add_rows(builder, problem)
        self._blocks = [kind_of(each)(builder, problem, each) for each in problem.curved]
        weights = self._add_objective(builder, problem)

        self.height = len(self._rows)
        self.size = len(builder.kinds)
        self.unknowns = int(np.count_nonzero(builder.kinds == Kind.UNKNOWN))
        self.linear_rows = int(np.count_nonzero(builder.kinds == Kind.LINEAR_ROW))
        self.cones = tuple(builder.cones)
        self.matrices = tuple(builder.matrices)
        self._order = np.argsort(builder.kinds, kind="stable")
        self._position = np.argsort(self._order, kind="stable")
        """Where the program has each of the builder's numbers."""
        curved_rows = [each.rows.ravel() for each in self._blocks]
        self._multipliers = np.concatenate([self._rows, *curved_rows])
        self.places = self._position[self._multipliers]
        """Where it has each of the caller's multipliers."""
        entries = Entries.joined(builder.entries)
        self.indices = self._position[np.stack([entries.rows, entries.columns])]
        self._values = entries.values
        self._weights = self.padded(weights)

    def _add_rows(self, builder: Builder, problem: Problem) -> ndarray:
        matrix = stack_matrices(problem)
        entries = Entries.of(matrix)
        rows = builder.add(Kind.LINEAR_ROW, matrix.height)
        is_promising = has_running_sums(problem, _FEWEST_SUMS)
        recurrence = find_recurrence(entries, len(rows), self.width) if is_promising else None
        if recurrence is None:
            builder.entries.append(entries.in_rows(rows))
        else:
            self._links = _add_running_sums(builder, rows, recurrence)
        return rows

    def _add_objective(self, builder: Builder, problem: Problem) -> ndarray:
        """Add the entries off the diagonal of Q. Returns the diagonal."""
        if problem.objective.hessian is None:
            return array(spread(problem.objective.weights, problem.z, 1.0))
        hessian = stack_objective(problem).hessian
        assert hessian is not None
        entries = Entries.of(hessian)
        builder.entries.append(entries.where(entries.rows != entries.columns))
        return array(hessian.diagonal())

    def padded(self, values: ndarray) -> ndarray:
        """From a row for the caller's entries to one for all the unknowns."""
        if self.unknowns == self.width:
            return np.ascontiguousarray(values)
        padded = np.zeros((len(values), self.unknowns))
        padded[:, : self.width] = values
        return padded

    def load(self, problem: Problem) -> Lifted:
        """The problem has this structure. Its `z` is not read."""
        z = problem.z
        box = problem.box()
        box_lower = array(spread(box.lower, z, -math.inf))
        box_upper = array(spread(box.upper, z, math.inf))
        row_lower, row_upper, offsets = map(array, stack_intervals(problem))
        bounds = [Bounds(self._x, box_lower, box_upper), Bounds(self._rows, row_lower, row_upper)]
        linear = self.padded(array(spread(problem.objective.linear, z)))
        return self._with_curved_sets(problem, bounds, linear, offsets)

    def load_for_adjoint(self, problem: Problem) -> Lifted:
        """Given the active set, only the curved sets' values matter."""
        linear = np.zeros((1, self.unknowns))
        return self._with_curved_sets(problem, [], linear, np.zeros((1, self.height)))

    def _with_curved_sets(
        self, problem: Problem, bounds: list[Bounds], linear: ndarray, offsets: ndarray
    ) -> Lifted:
        bounds = [*bounds, Bounds(self._links, ZERO, ZERO)]
        curved = []
        slopes = []
        for block, constraint in zip(self._blocks, problem.curved, strict=True):
            curved.append(block.read(constraint, problem.z))
            bounds += block.bounds(curved[-1])
            slopes.append((block.rows[:, 0], curved[-1].slope))

        programs = Programs(
            values=self._values,
            weights=self._weights,
            linear=linear,
            lower=self._assembled([(each.numbers, each.lower) for each in bounds], -math.inf),
            upper=self._assembled([(each.numbers, each.upper) for each in bounds], math.inf),
        )
        scales = self._assembled(slopes, 1.0)
        if any(slope is not None for _, slope in slopes):
            values = programs.values * scales.take(self.indices[0], 1)
            programs = programs._replace(values=values, lower=programs.lower * scales)
        return Lifted(programs, scales.take(self.places, 1), offsets, curved)

    def _assembled(self, parts: list[tuple[ndarray, ndarray | None]], default: float) -> ndarray:
        """A vector of the program's, from values at some of the builder's numbers."""
        given = [(numbers, values) for numbers, values in parts if values is not None]
        count = max([len(values) for _, values in given], default=1)
        vectors = np.full((count, self.size), default)
        for numbers, values in given:
            vectors[:, self._position[numbers]] = values
        return vectors

    def lift(self, lifted: Lifted, x: ndarray | None, y: ndarray) -> Guess:
        """The program's point, with NaN where it is not known, and the activity of what was added.

        The activity of the caller's own entries and rows is left at 0.
        """
        shape = len(y), self.size
        guess = Guess(np.full(shape, np.nan), np.zeros(shape, np.int8))
        if x is not None:
            guess.points[:, : self.width] = x
        guess.points[:, self._multipliers] = y / lifted.factors
        guess.activity[:, self._links] = 1
        for block, values in zip(self._blocks, lifted.curved, strict=True):
            block.complete(guess, values, x)
        linear = self._order[: self.unknowns + self.linear_rows]
        return Guess(guess.points.take(self._order, 1), guess.activity.take(linear, 1))


def _add_running_sums(builder: Builder, rows: ndarray, recurrence: Recurrence) -> ndarray:
    """Each row of a chain bounds a new unknown s[i], which a new equality, its link, defines.

    A link says `rest[i] x + ratio[i] s[i - 1] - s[i] = 0`. Returns the links.
    """
    follows = recurrence.follows
    chained = np.flatnonzero(follows | np.roll(follows, -1))
    sums = np.zeros_like(rows)
    sums[chained] = builder.add(Kind.UNKNOWN, len(chained))
    links = rows.copy()
    links[chained] = builder.add(Kind.LINEAR_ROW, len(chained))
    builder.add_entries(1.0, rows[chained], sums[chained])
    builder.add_entries(-1.0, links[chained], sums[chained])
    builder.entries.append(Entries(recurrence.ratios, links, np.roll(sums, 1)).where(follows))
    builder.entries.append(recurrence.rest.in_rows(links))
    return links[chained]
