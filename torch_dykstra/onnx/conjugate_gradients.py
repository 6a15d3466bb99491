"""Any polyhedron, by conjugate gradients on its dual, with Dostál's proportioning (MPRGP, 2005).

It takes only products with the matrices, since ONNX has no factorisation. Each bound and each row
has a multiplier, and is active if that is not zero. In each cycle:

1. Take the residuals, which are the dual's gradient (`_residual`).
2. Choose a conjugate direction among the active constraints, or let the others in if they are the
   more violated (`_direction`).
3. Step until a multiplier reaches zero, or go on without it if that gains more (`_step`).
4. Test the point, keep the best that has passed, and seek a proof of emptiness (`_review`).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .arithmetic import Arithmetic
from .certificates import (
    Bounds,
    Sum,
    is_stationary,
    named_bound,
    proves_empty,
    row_holds,
    row_residual,
)
from .loop import repeat
from .operations import anywhere, dot, is_finite, largest, ratio
from .polyhedron import Polyhedron

PROPORTION = 2
"""Inactive constraints are let in once the squared residual is this many times its active part."""
MOST_CANCELLATION = 1e3
"""Of `Aᵀ y`'s terms over `x`. Multipliers that grow without end must not excuse more rounding."""
ZERO_NOISES = 10
"""An entry within this many roundings of its terms is 0, which a row with no other terms needs."""
SPARE_CYCLES = 20
"""Once a point has passed, the loop works towards its aim for as many cycles again, and these."""


class Iterate(NamedTuple):
    x: Tensor
    """`z - W⁻¹ Lᵀ y`. It is updated by itself, so a distant `z` costs it no accuracy."""
    y: Tensor
    """The multipliers of the bounds, and then those of the rows."""
    direction: Tensor
    square: Tensor
    """The last squared residual of the active constraints, or infinity for a restart."""


class Progress(NamedTuple):
    best: Tensor
    residual: Tensor
    """That of `best`, relative to its terms, or infinity while no point has been accepted."""
    terms: Tensor
    """The largest that each entry has had, which bound its rounding error."""
    is_empty: Tensor
    cycles: Tensor
    deadline: Tensor


_ITERATE = len(Iterate._fields)
"""A loop's state is flat: an `Iterate`, and then a `Progress`."""


class Dual:
    """`L` is the identity above the rows, and `L x` is within `bounds`.

    What no cycle changes is computed here, since a runtime moves nothing out of a loop.
    """

    def __init__(self, polyhedron: Polyhedron, arithmetic: Arithmetic) -> None:
        self.polyhedron = polyhedron
        self.arithmetic = arithmetic
        pairs = zip(polyhedron.box, polyhedron.row_bounds, strict=True)
        self.bounds = Bounds(*[torch.cat(pair, -1) for pair in pairs])
        self.is_equality = self.bounds.lower == self.bounds.upper
        self.is_inequality = ~self.is_equality
        squares = polyhedron.A.with_entries([each.matrix.square() for each in polyhedron.A.maps])
        inverse_weights = polyhedron.over_weights(torch.ones_like(polyhedron.box.lower))
        diagonal = torch.cat([inverse_weights, squares.apply(inverse_weights)], -1)
        self.diagonal = torch.where(diagonal > 0, diagonal, 1)
        """That of the dual's Hessian, which preconditions it."""
        self.row_lengths = self.diagonal[..., polyhedron.width :].sqrt()
        self.least_curvature = arithmetic.noise.square()
        self.zero = ZERO_NOISES * arithmetic.noise

    def project(self, z: Tensor, budget: Tensor, most: int) -> Progress:
        """Each sample has its own budget of cycles, and none has more than `most`."""
        polyhedron = self.polyhedron
        x = z.clamp(*polyhedron.box)
        y = torch.cat([polyhedron.times_weights(z - x), torch.zeros_like(polyhedron.offset)], -1)
        infinity = torch.full_like(x[..., :1], math.inf)
        cycles = torch.zeros_like(budget)
        start = Iterate(x, y, torch.zeros_like(y), infinity)
        progress = Progress(x.clone(), infinity.clone(), x.abs(), cycles > 0, cycles, budget)
        target = Sum(z, z.abs())

        def cycle(*state: Tensor) -> tuple[Tensor, ...]:
            iterate = Iterate(*state[:_ITERATE])
            residual = self._residual(iterate)
            iterate = self._step(self._direction(iterate, residual), residual)
            return (*iterate, *self._review(target, iterate, Progress(*state[_ITERATE:])))

        def is_unfinished(*state: Tensor) -> Tensor:
            now = Progress(*state[_ITERATE:])
            return (now.cycles < now.deadline).long().sum() > 0

        return Progress(*repeat(cycle, is_unfinished, (*start, *progress), most)[_ITERATE:])

    def _split(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The bounds' part, and the rows'."""
        return y[..., : self.polyhedron.width], y[..., self.polyhedron.width :]

    def _move(self, change: Tensor) -> tuple[Tensor, Tensor]:
        """`W⁻¹ Lᵀ change`, by which `x` falls, and the dual's curvature along `change`."""
        of_bounds, of_rows = self._split(change)
        normal = of_bounds + self.polyhedron.A.transpose(of_rows)
        move = self.polyhedron.over_weights(normal)
        return move, dot(normal, move)

    def _residual(self, iterate: Iterate) -> Tensor:
        x = iterate.x
        rows = self.polyhedron.row_values(x)
        values = torch.cat([x, rows.value], -1)
        bound = named_bound(values, iterate.y, self.bounds)
        residual = values - bound
        # The rounding of a large constraint would drown a small one in every inner product.
        noise = self.arithmetic.noise * (torch.cat([x.abs(), rows.terms], -1) + bound.abs())
        return torch.where(residual.abs() <= noise, 0, residual)

    def _direction(self, iterate: Iterate, residual: Tensor) -> Iterate:
        gradient = residual / self.diagonal
        active = torch.where((iterate.y == 0) & self.is_inequality, 0, gradient)
        square = dot(active, residual)
        conjugate = active + ratio(square, iterate.square) * iterate.direction
        widens = dot(gradient, residual) > PROPORTION * square
        direction = torch.where(widens, gradient, conjugate)
        return Iterate(iterate.x, iterate.y, direction, torch.where(widens, math.inf, square))

    def _step(self, iterate: Iterate, residual: Tensor) -> Iterate:
        x, y, direction, square = iterate
        slope = dot(residual, direction)
        move, curvature = self._move(direction)
        least = self.least_curvature * dot(direction * self.diagonal, direction)
        length = ratio(slope, curvature.maximum(least))

        # The short step ends where the first multiplier reaches zero.
        to_zero = -y
        room = torch.where((y * direction < 0) & self.is_inequality, to_zero / direction, math.inf)
        least_room = room.amin(-1, keepdim=True)
        short = length.minimum(least_room)
        short_gain = short * (slope - short * curvature / 2)

        # The projected step has the whole length, and leaves such multipliers at zero.
        projected = torch.where(room <= length, to_zero, length * direction)
        projected_move, projected_curvature = self._move(projected)
        is_projected = dot(residual, projected) - projected_curvature / 2 >= short_gain

        taken = torch.where(is_projected, length, short)
        x = x - torch.where(is_projected, projected_move, short * move)
        y = torch.where(room <= taken, 0, y + taken * direction)
        return Iterate(x, y, direction, torch.where(least_room <= length, math.inf, square))

    def _review(self, z: Sum, iterate: Iterate, progress: Progress) -> Progress:
        polyhedron, arithmetic = self.polyhedron, self.arithmetic
        of_bounds, y = self._split(iterate.y)
        move = Sum(*[polyhedron.over_weights(each) for each in polyhedron.normal(y)])
        size = iterate.x.abs()
        terms = progress.terms.maximum(move.terms.minimum(MOST_CANCELLATION * largest(size)))
        x = torch.where(size <= self.zero * terms, 0, iterate.x)
        x = named_bound(x, of_bounds, polyhedron.box)

        rows = polyhedron.row_values(x)
        bound = named_bound(rows.value, y, polyhedron.row_bounds)
        primal = row_residual(rows, bound, polyhedron.offset)
        dual = Sum(z.value - x - move.value, terms + z.terms)
        tests = [is_stationary(dual, x, polyhedron.box, arithmetic), row_holds(primal, arithmetic)]
        is_refused = anywhere(~torch.cat(tests, -1))
        residual = torch.where(is_refused, math.inf, largest(ratio(*primal)))
        found = Progress(x, residual, terms, self._proves_empty(y, bound), *progress[-2:])
        return self._merged(progress, found)

    def _proves_empty(self, y: Tensor, bound: Tensor) -> Tensor:
        """The rows that contradict each other are those whose multipliers have run away."""
        sizes = y.abs() * self.row_lengths
        ray = torch.where(sizes > self.arithmetic.rounding * largest(sizes), y, 0)
        allowed = Sum(dot(ray, bound), dot(ray.abs(), bound.abs() + self.polyhedron.offset))
        normal = self.polyhedron.normal(ray)
        return proves_empty(normal, allowed, self.polyhedron.box, self.arithmetic)

    def _merged(self, old: Progress, new: Progress) -> Progress:
        """Keep the better point, and decide when to stop. A finished sample keeps its answer."""
        is_running = old.cycles < old.deadline
        cycles = old.cycles + is_running.long()
        is_better = is_running & (new.residual <= old.residual) & ~anywhere(~is_finite(new.best))
        residual = torch.where(is_better, new.residual, old.residual)
        is_empty = is_running & (residual == math.inf) & new.is_empty
        sooner = old.deadline.minimum(2 * cycles + SPARE_CYCLES)
        deadline = torch.where(new.residual < math.inf, sooner, old.deadline)
        deadline = torch.where(is_empty | (new.residual <= self.arithmetic.aim), cycles, deadline)
        best = torch.where(is_better, new.best, old.best)
        return Progress(best, residual, new.terms, old.is_empty | is_empty, cycles, deadline)
