"""Any polyhedron, by conjugate gradients on its dual, with Dostál's proportioning (MPRGP, 2005).

Each bound and each row has a multiplier, and those that are not zero make the face. Conjugate
gradients run on the face until the constraints off it are the more violated, and then let those in.
A step stops where a multiplier reaches zero, unless going on without that one gains more. It takes
only products with the matrices, since ONNX has no factorisation.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..model.problem import Problem
from .arithmetic import Arithmetic
from .loop import repeat
from .outcome import anywhere, dot
from .rows import Rows, filled, row_bounds


class Iterate(NamedTuple):
    x: Tensor
    """`z - W⁻¹ Lᵀ y`. It is updated by itself, so a distant `z` costs it no accuracy."""
    y: Tensor
    """The multipliers of the bounds, and then those of the rows."""
    direction: Tensor
    previous: Tensor
    """The last squared residual on the face, or infinity for a restart."""


class Progress(NamedTuple):
    best: Tensor
    miss: Tensor
    """That of `best`, relative to its terms, or infinity while no point has been accepted."""
    sizes: Tensor
    """The largest terms that each entry has had, which bound its rounding error."""
    empty: Tensor
    cycles: Tensor
    deadline: Tensor


class Dual:
    """`L` is the identity above the rows, and `lower ≤ L x ≤ upper`."""

    def __init__(self, problem: Problem, arithmetic: Arithmetic) -> None:
        self.slack, self.aim, self.noise, self.rounding, _ = arithmetic
        z, weights, axes = problem.z, problem.objective.weights, problem.axes
        self.rows = rows = Rows.of(problem)
        self.sizes = rows.with_entries([each.matrix.abs() for each in rows.maps])
        self.z, self.width = z.flatten(-axes), math.prod(rows.sample)
        weights = torch.ones_like(z) if weights is None else weights.expand_as(z)
        self.weights = weights.flatten(-axes)
        lower, upper = filled(problem.box(), z)
        self.box = lower.flatten(-axes), upper.flatten(-axes)
        blocks = [
            [side.flatten(z.ndim - axes) for side in row_bounds(row, z)] for row in problem.rows
        ]
        low, high, self.offset = (torch.cat(parts, -1) for parts in zip(*blocks, strict=True))
        self.row_bounds = low, high
        self.lower, self.upper = (
            torch.cat([self.box[0], low], -1),
            torch.cat([self.box[1], high], -1),
        )
        self.is_equality = self.lower == self.upper
        squares = rows.with_entries([each.matrix.square() for each in rows.maps])
        diagonal = _stacked(squares, 1 / self.weights)
        self.diagonal = torch.where(diagonal > 0, diagonal, 1)
        """That of the dual's Hessian, which preconditions it."""

    def project(self, z: Tensor, budget: Tensor, most: int) -> Progress:
        """Each sample has its own budget of cycles, and none has more than `most`."""
        x = z.clamp(*self.box)
        y = torch.cat([(z - x) * self.weights, torch.zeros_like(self.offset)], -1)
        never, cycles = torch.full_like(x[..., :1], math.inf), torch.zeros_like(budget)
        start = Iterate(x, y, torch.zeros_like(y), never)
        progress = Progress(x.clone(), never.clone(), x.abs(), cycles > 0, cycles, budget)

        def cycle(*state: Tensor) -> tuple[Tensor, ...]:
            iterate = self.step(Iterate(*state[:4]))
            return (*iterate, *self.review(z, iterate, Progress(*state[4:])))

        def is_unfinished(*state: Tensor) -> Tensor:
            return (state[-2] < state[-1]).long().sum() > 0

        return Progress(*repeat(cycle, is_unfinished, (*start, *progress), most)[4:])

    def distances(self, x: Tensor) -> Tensor:
        """About how far `x` is from each row."""
        values = self.rows.apply(x)
        return _ratio(values - values.clamp(*self.row_bounds), self.sizes.apply(torch.ones_like(x)))

    def pull(self, y: Tensor) -> Tensor:
        """`W⁻¹ Lᵀ y`."""
        return (y[..., : self.width] + self.rows.transpose(y[..., self.width :])) / self.weights

    def step(self, iterate: Iterate) -> Iterate:
        x, y, direction, previous = iterate
        values = _stacked(self.rows, x)
        bound = _named_bound(values, y, self.lower, self.upper)
        # The rounding of a large constraint would drown a small one in every inner product.
        noise = self.noise * (_stacked(self.sizes, x.abs()) + bound.abs())
        residual = torch.where((values - bound).abs() <= noise, 0, values - bound)

        gradient = residual / self.diagonal
        inner = torch.where((y != 0) | self.is_equality, gradient, 0)
        on_face = dot(inner, residual)
        widens = dot(gradient, residual) > 2 * on_face
        direction = torch.where(widens, gradient, inner + _ratio(on_face, previous) * direction)
        pulled, slope = self.pull(direction), dot(residual, direction)
        curvature = dot(pulled * self.weights, pulled)
        least = self.noise.square() * dot(direction * self.diagonal, direction)
        length = _ratio(slope, curvature.maximum(least))

        room = torch.where((y * direction < 0) & ~self.is_equality, -y / direction, math.inf)
        short = length.minimum(room.amin(-1, keepdim=True))
        bent = torch.where(room <= length, -y, length * direction)
        moved = self.pull(bent)
        gain = dot(residual, bent) - dot(moved * self.weights, moved) / 2
        bends = gain >= short * (slope - short * curvature / 2)
        x = x - torch.where(bends, moved, short * pulled)
        y = y + torch.where(bends, bent, torch.where(room <= short, -y, short * direction))
        restarts = widens | anywhere(room <= length)
        return Iterate(x, y, direction, torch.where(restarts, math.inf, on_face))

    def review(self, z: Tensor, iterate: Iterate, progress: Progress) -> Progress:
        """Keep the best point that passes the acceptance test, and decide when to stop."""
        (lower, upper), y = self.box, iterate.y[..., self.width :]
        push, terms = self.rows.transpose(y), self.sizes.transpose(y.abs())
        # Multipliers that grow without end excuse nothing.
        most = 1e3 * iterate.x.abs().amax(-1, keepdim=True)
        sizes = progress.sizes.maximum((terms / self.weights).minimum(most))
        x = torch.where(iterate.x.abs() <= 10 * self.noise * sizes, 0, iterate.x)
        x = _named_bound(x, iterate.y[..., : self.width], lower, upper)

        force = z - x - push / self.weights
        allowed = self.aim * x.abs() + self.rounding * (sizes + z.abs())
        held = ((force <= allowed) | (x == upper)) & ((force >= -allowed) | (x == lower))
        values = self.rows.apply(x)
        bound = _named_bound(values, y, *self.row_bounds)
        misses, scale = (
            (values - bound).abs(),
            self.sizes.apply(x.abs()) + bound.abs() + self.offset,
        )
        accepted = ~(
            anywhere(~held) | anywhere(~(misses <= self.slack * scale) | (scale == math.inf))
        )
        miss = torch.where(accepted, _ratio(misses, scale).amax(-1, keepdim=True), math.inf)

        running = progress.cycles < progress.deadline
        cycles = progress.cycles + running.long()
        better = running & (miss <= progress.miss) & ~anywhere(~x.isfinite())
        unaccepted = progress.miss.minimum(miss) == math.inf
        empty = running & unaccepted & self.proves_empty(y, bound)
        deadline = torch.where(
            accepted, progress.deadline.minimum(2 * cycles + 20), progress.deadline
        )
        deadline = torch.where(empty | (miss <= self.aim), cycles, deadline)
        best, miss = torch.where(better, x, progress.best), torch.where(better, miss, progress.miss)
        return Progress(best, miss, sizes, progress.empty | empty, cycles, deadline)

    def proves_empty(self, y: Tensor, bound: Tensor) -> Tensor:
        """Farkas's lemma: all over the box, `yᵀ A x` is more than the rows' bounds allow."""
        # The rows that contradict each other are those whose multipliers have run away.
        forces = y.abs() * self.diagonal[..., self.width :].sqrt()
        y = torch.where(forces > self.rounding * forces.amax(-1, keepdim=True), y, 0)
        push, terms = self.rows.transpose(y), self.sizes.transpose(y.abs())
        corner = torch.where(push > 0, *self.box)
        corner = torch.where(push.abs() <= self.rounding * terms, 0, corner)
        gap = dot(push, corner) - dot(y, bound)
        return gap > self.slack * (
            dot(terms, corner.abs()) + dot(y.abs(), bound.abs() + self.offset)
        )


def _stacked(rows: Rows, x: Tensor) -> Tensor:
    return torch.cat([x, rows.apply(x)], -1)


def _named_bound(values: Tensor, y: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """The bound that a multiplier's sign names, or else the nearest value that is allowed."""
    return torch.where(y > 0, upper, torch.where(y < 0, lower, values.clamp(lower, upper)))


def _ratio(a: Tensor, b: Tensor) -> Tensor:
    return torch.where(b > 0, a / b, 0)
