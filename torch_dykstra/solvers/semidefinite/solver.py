"""A semidefinite cone with bounds and linear rows: Qi and Sun's Newton-CG method (2006).

With multipliers y, the answer is the projection of `Z - Aᵀy` onto the cone. Newton's method finds
the y at which that meets the constraints, and a step costs one eigendecomposition. The bounded
entries count as rows here, and come first. It is all torch operations, for any device.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg.dense import eigh
from ...linalg.iterative import conjugate_gradients
from ...linalg.maps import LinearMap
from ...linalg.samples import any_on_host, choose, peak, total
from ...model.limits import decode, encode
from ...model.problem import Problem
from ...model.solution import ActiveSet, Adjoint, Settings, Solution
from ...model.standard_form import spread, stack_intervals, stack_matrices
from ...runtime.rounding import EPS
from ...status import Status
from ..protocol import Functions, Solver

_STEPS, _HALVINGS = 100, 12
_ROUNDING = 1e-13
"""The relative residual that is aimed at."""
_DAMPING = 0.01
"""Where the dual is flat, a multiplier grows by its own size over this."""
_DENSE = 2**16
"""Rows with so few entries, zeros included, are quicker dense."""
_GRADED = 1e-3
"""A variance this far below the matrix's norm would lose digits to it."""
_RUNAWAY = 1e12
"""Multipliers that outgrow the data by so much have no limit: the sets touch, or do not meet."""


def applies(problem: Problem) -> bool:
    if not problem.plain or problem.axes != 2 or problem.rates or len(problem.curved) != 1:
        return False
    cone = problem.curved[0]
    return cone.map is None and cone.set.kind == "PositiveSemidefinite"


class _Spectrum(NamedTuple):
    values: Tensor
    vectors: Tensor
    first: int
    """Every sample's eigenvalues before this one are negative, which spares most of the work."""

    @staticmethod
    def of(matrix: Tensor) -> "_Spectrum":
        # eigh raises for the whole batch if one matrix holds NaN.
        values, vectors = eigh(matrix.nan_to_num(0.0, 0.0, 0.0))
        return _Spectrum(values, vectors, int((values < 0).all(0).sum()))

    def positive_part(self) -> Tensor:
        kept = self.vectors[..., self.first :]
        return (kept * self.values[:, None, self.first :].relu()) @ kept.mT

    def ratios(self) -> Tensor:
        """Ω, such that the Jacobian takes M to K + Kᵀ, with K = Q (Ω ∘ Qᵀ M Q₊) Q₊ᵀ.

        These are the divided differences of max(λ, 0), halved where K and Kᵀ overlap.
        """
        left, right = self.values[..., None], self.values[:, None, self.first :]
        ratios = ((left.relu() + right.relu()) / (left.abs() + right.abs())).nan_to_num(1.0)
        ratios[:, self.first :] /= 2
        return ratios

    def jacobian(self) -> Callable[[Tensor], Tensor]:
        """The product with symmetric matrices."""
        vectors, kept, ratios = self.vectors, self.vectors[..., self.first :], self.ratios()

        def product(matrix: Tensor) -> Tensor:
            half = vectors @ (ratios * (vectors.mT @ (matrix @ kept))) @ kept.mT
            return half + half.mT

        return product


class _Rows:
    """The bounds and rows, on `X + offset`, over only the entries that they touch."""

    def __init__(self, problem: Problem) -> None:
        z, box = problem.z, problem.box()
        n = self.n = z.shape[-1]
        self.offset = spread(problem.curved[0].offset, z).view(-1, n, n)
        self.box = spread(box.lower, z, -math.inf), spread(box.upper, z, math.inf)
        bounded = (self.box[0] != -math.inf).any(0) | (self.box[1] != math.inf).any(0)
        matrix = stack_matrices(problem)
        if matrix.indices is None:
            touched = matrix.matrix.flatten(0, 1).any(0)
        else:
            touched = torch.zeros_like(bounded).index_fill(0, matrix.indices[1], True)
        touched = touched | (touched | bounded).view(n, n).T.flatten()
        self.bounded = bounded.nonzero()[:, 0]
        self.support = torch.cat([self.bounded, (touched & ~bounded).nonzero()[:, 0]])
        self.left, self.right = self.support // n, self.support % n
        place = self.support.new_zeros(n * n)
        place[self.support] = torch.arange(len(self.support), device=z.device)
        self.mirror = place[self.right * n + self.left]
        if matrix.indices is None:
            matrix = LinearMap(matrix.matrix[..., self.support].squeeze(0))
        else:
            indices = torch.stack([matrix.indices[0], place[matrix.indices[1]]])
            matrix = matrix._replace(indices=indices)
            if matrix.height * len(self.support) <= _DENSE:
                matrix = LinearMap(matrix.dense(len(self.support)).squeeze(0))
        self.matrix, self.lengths = matrix.unit_rows()
        shift, (row_lower, row_upper, _) = self.apply(self.offset), stack_intervals(problem)
        self.lower, self.upper = (
            self.join(bound, row_bound / self.lengths, len(z)) + shift
            for bound, row_bound in zip(self.box, (row_lower, row_upper), strict=True)
        )
        self.equal = self.lower == self.upper
        self.live = self._live()

    def join(self, per_entry: Tensor, per_row: Tensor, count: int) -> Tensor:
        parts = per_entry.flatten(1)[:, self.bounded], per_row
        return torch.cat([part.expand(count, -1) for part in parts], 1)

    def split(self, joined: Tensor) -> tuple[Tensor, Tensor]:
        """The inverse of `join`, with zeros at the entries that have no bounds."""
        count, per_entry = len(self.bounded), joined.new_zeros(len(joined), self.n**2)
        per_entry[:, self.bounded] = joined[:, :count]
        return per_entry.view(-1, self.n, self.n), joined[:, count:]

    def combine(self, entries: Tensor, matrix: LinearMap) -> Tensor:
        if not matrix.height:
            return entries[:, : len(self.bounded)]
        rows = matrix.apply(entries)
        if not len(self.bounded):
            return rows
        return torch.cat([entries[:, : len(self.bounded)].expand(len(rows), -1), rows], 1)

    def distribute(self, y: Tensor) -> Tensor:
        """The transpose of `combine`."""
        count = len(self.bounded)
        if count == len(self.support) == y.shape[1]:
            return y
        entries = self.matrix.transpose(y[:, count:], self.support.shape)
        if count:
            entries[:, :count] += y[:, :count]
        return entries

    def apply(self, matrix: Tensor) -> Tensor:
        return self.combine(matrix.flatten(1)[:, self.support], self.matrix)

    def transpose(self, y: Tensor) -> Tensor:
        flat = y.new_zeros(len(y), self.n**2).index_copy_(1, self.support, self.distribute(y))
        return flat.view(-1, self.n, self.n)

    def terms(self, matrix: Tensor) -> Tensor:
        """Each row's own size. That of a covariance is the product of its two deviations."""
        deviations = matrix.diagonal(0, 1, 2).abs().sqrt()
        return self.combine(deviations[:, self.left] * deviations[:, self.right], self.matrix.abs())

    def _live(self) -> Tensor:
        """0 in the row and column of a variance that must be 0. No multiplier could make it so."""
        ones = self.lower.new_ones(1, len(self.support))
        signs = self.combine(ones * (self.left == self.right), self.matrix)
        only_variances = signs.abs() == self.combine(ones, self.matrix.abs())
        shut = only_variances & (torch.where(signs > 0, self.upper, self.lower) == 0)
        alive = (self.transpose(shut * signs).diagonal(0, 1, 2) == 0).double()
        return alive[:, None] * alive[..., None]

    def hessian(self, spectrum: _Spectrum) -> tuple[Callable[[Tensor], Tensor], Tensor]:
        """The product with `A J Aᵀ`, and an estimate of its diagonal."""
        spectrum = spectrum._replace(
            vectors=spectrum.vectors * self.live.diagonal(0, 1, 2)[..., None]
        )
        vectors, kept, ratios = (
            spectrum.vectors,
            spectrum.vectors[..., spectrum.first :],
            spectrum.ratios(),
        )
        estimate = (vectors.square() @ ratios @ kept.square().mT).flatten(1)[:, self.support]
        estimate = (estimate + estimate[:, self.mirror]) / (1 + (self.left != self.right))
        diagonal = self.combine(estimate, self.matrix.square())
        if len(self.support) > 2 * self.n:
            jacobian = spectrum.jacobian()
            return lambda y: self.apply(jacobian(_symmetric(self.transpose(y)))), diagonal
        left, right = vectors[:, self.left], kept[:, self.right]

        def thin_product(y: Tensor) -> Tensor:
            entries = self.distribute(y)
            entries = entries.lerp(entries[:, self.mirror], 0.5)
            turned = (left.mT @ (right * entries[..., None])).mul_(ratios)
            half = torch.linalg.vecdot(left @ turned, right)
            return self.combine(half + half[:, self.mirror], self.matrix)

        return thin_product, diagonal


class _Iterate(NamedTuple):
    y: Tensor
    spectrum: _Spectrum
    point: Tensor
    active_rows: Tensor
    residual: Tensor
    size: Tensor
    """What each residual is judged against."""

    def error(self) -> Tensor:
        return peak(self.residual / self.size)


def solve(problem: Problem, settings: Settings) -> Solution:
    rows, z = _Rows(problem), problem.z.double()
    target = _symmetric(z + rows.offset)
    now = _evaluate(rows, target, _start(rows, target))
    ceiling = _RUNAWAY * (peak(target) + peak(now.size))
    running = total(z * 0).isfinite() & ~(rows.lower > rows.upper).any(1)
    cycles, before = torch.zeros_like(running, dtype=torch.int64), math.inf + ceiling
    # Where the sets only touch, x is off by the root of the residual, so a loose tol is ignored.
    close = settings._replace(tol=min(settings.tol, 1e-9)).slack
    for _ in range(min(_STEPS, settings.max_cycles)):
        error = now.error()
        at_rest = (error <= close) & (error > 0.9 * before)
        running = running & (error > _ROUNDING) & ~at_rest & (peak(now.y) < ceiling)
        if not any_on_host(running):
            break
        cycles += running
        now, running = _search(rows, target, now, _direction(rows, now, running), running)
        before = error
    return _finish(rows, problem.z, now, close, cycles)


def _start(rows: _Rows, target: Tensor) -> Tensor:
    """A gradient step towards the equalities, as if there were no cone."""
    residual = torch.where(rows.equal, rows.apply(target) - rows.upper, 0)
    length = total(residual.square()) / total(_symmetric(rows.transpose(residual)).square())
    return residual * length.nan_to_num(0.0, 0.0)[:, None]


def _evaluate(rows: _Rows, target: Tensor, y: Tensor) -> _Iterate:
    matrix = (target - _symmetric(rows.transpose(y))) * rows.live
    spectrum = _Spectrum.of(matrix)
    point = spectrum.positive_part()
    variances = point.diagonal(0, 1, 2)
    if any_on_host(variances < _GRADED * peak(spectrum.values)[:, None]):
        # The projection is also J W, which corrects the eigenvalues' errors to first order.
        point = spectrum.jacobian()(matrix)
    point = point * rows.live
    values = rows.apply(point)
    above = (y > 0) | ((y == 0) & (values > rows.upper)) | rows.equal
    held = above | (y < 0) | (values < rows.lower)
    bound = torch.where(above, rows.upper, rows.lower)
    size = rows.terms(point) + torch.where(held, bound.abs(), 0)
    residual, active_rows = (
        torch.where(held, values - bound, 0),
        torch.where(above, 1, -held.long()),
    )
    return _Iterate(y, spectrum, point, active_rows, residual, size.masked_fill(size == 0, 1))


def _direction(rows: _Rows, now: _Iterate, running: Tensor) -> Tensor:
    """The damped Newton step. A multiplier that it would take through 0 stops there."""
    (product, diagonal), error = rows.hessian(now.spectrum), now.error()[:, None]
    damping = _DAMPING * error * now.size / (now.y.abs() + now.size)
    goal = (error * error.clamp(max=0.3) / 10).clamp(min=_ROUNDING / 10) * now.size
    moving, step = (now.active_rows != 0) & running[:, None], torch.zeros_like(now.y)
    residual = now.residual
    for _ in range(4):
        step = step + _divide(product, diagonal, damping, moving, residual, goal)
        crosses = moving & ~rows.equal & ((now.y + step) * now.active_rows < 0)
        if not any_on_host(crosses):
            break
        moving, step = moving & ~crosses, torch.where(crosses, -now.y, step)
        residual = now.residual - product(step).addcmul(damping, step)
    return step


def _divide(
    product: Callable[[Tensor], Tensor],
    diagonal: Tensor,
    damping: Tensor | float,
    held: Tensor,
    residual: Tensor,
    allowed: Tensor,
) -> Tensor:
    """Solve with the held rows' part of the damped Hessian, preconditioned by its diagonal."""
    held = held & (diagonal + damping > 0)
    inverse = torch.where(held, 1 / (diagonal + damping), 0)
    return conjugate_gradients(
        lambda r: (inverse * r,),
        lambda d: product(d).addcmul(diagonal, d, value=-1) * held,
        torch.where(held, residual, 0),
        0.0,
        allowed,
    )[0]


def _search(
    rows: _Rows, target: Tensor, now: _Iterate, step: Tensor, running: Tensor
) -> tuple[_Iterate, Tensor]:
    """Armijo's backtracking on the dual. Also gives the samples that found a step."""
    energy, gain = total(now.spectrum.values.relu().square()), total(step * now.residual)
    slope = total(step * (rows.apply(now.point) - now.residual))
    noise = 16 * EPS * peak(now.spectrum.values) * total(now.spectrum.values.relu())
    length = running.double()
    for _ in range(_HALVINGS):
        trial = _evaluate(rows, target, now.y + choose(running, length[:, None] * step, 0))
        change = (total(trial.spectrum.values.relu().square()) - energy) / 2 + length * slope
        long = running & ~(change <= noise - 1e-4 * length * gain)
        if not any_on_host(long):
            break
        length = torch.where(long, length / 3, length)
    return trial, running & ~long


def _finish(rows: _Rows, z: Tensor, now: _Iterate, slack: float, cycles: Tensor) -> Solution:
    """Put the entries on their bounds bit for bit, and accept if that moved them by rounding."""
    (on_entries, active_rows), dtype, z = rows.split(now.active_rows), z.dtype, z.double()
    lower, upper = (bound.view(-1, rows.n, rows.n) for bound in rows.box)
    found = _symmetric(now.point) - rows.offset
    inside = (now.spectrum.values[:, 0] >= 0) & (peak(now.y) == 0) & (peak(rows.live - 1) == 0)
    found = choose(inside, _symmetric(z), found)
    pins = torch.where(on_entries > 0, upper, lower)
    x = torch.where(on_entries != 0, pins, torch.where(on_entries.mT != 0, pins.mT, found))
    x = x.clamp(lower.mT, upper.mT).clamp(lower, upper)
    variances = (now.point.diagonal(0, 1, 2) + rows.offset.diagonal(0, 1, 2).abs()).sqrt()
    room = slack * (variances[:, None] * variances[..., None] + x.abs())
    accepted = (now.error() <= slack) & ((x - found).abs() <= room).flatten(1).all(1)
    normal = z - x - rows.transpose(now.y)
    accepted &= total(normal * 0).isfinite() & (rows.lower <= rows.upper).all(1)
    multipliers = torch.cat([rows.split(now.y)[1] / rows.lengths, normal.flatten(1)], 1)
    active_rows = torch.nn.functional.pad(active_rows.to(torch.int8), (0, rows.n**2))
    status = torch.where(accepted, int(Status.CONVERGED), int(Status.MAX_CYCLES))
    x, multipliers = x.to(dtype), multipliers.to(dtype)
    return Solution(x, multipliers, active_rows, encode(on_entries), status, cycles)


def adjoint(problem: Problem, active: ActiveSet, g: Tensor, h: Tensor | None) -> Adjoint:
    """`v = J (g - Aᵀμ) + (I - J) h`, with the μ that keeps the held rows where `h` puts them."""
    assert active.x is not None and active.multipliers is not None
    rows, dtype, g = _Rows(problem), g.dtype, g.double()
    count, height = len(g), rows.matrix.height
    normal = active.multipliers[:, height:].reshape(g.shape)
    spectrum = _Spectrum.of(_symmetric(active.x.double() + rows.offset + normal) * rows.live)
    held = rows.join(decode(active.active_limits), active.active_rows[:, :height], count) != 0
    h = g.new_zeros(count, height + rows.n**2) if h is None else h.double()
    on_cone = h[:, height:].reshape(g.shape)
    wanted = rows.join(torch.zeros_like(g), h[:, :height] / rows.lengths, count)

    jacobian = spectrum.jacobian()

    def respond(force: Tensor) -> Tensor:
        return on_cone + jacobian(_symmetric(force - on_cone) * rows.live) * rows.live

    (product, diagonal), free = rows.hessian(spectrum), respond(g)
    size = (peak(g) + peak(h))[:, None] * diagonal.sqrt() + wanted.abs()
    y = _divide(product, diagonal, 0.0, held, rows.apply(free) - wanted, 1e-12 * size)
    force = g - rows.transpose(y)
    v = respond(force)
    unsolved = (held & ~((rows.apply(v) - wanted).abs() <= 1e-8 * size)).any(1)
    v = v.masked_fill(active.active_limits != 0, 0)
    mu = torch.cat([rows.split(y)[1] / rows.lengths, (force - v).flatten(1)], 1)
    return Adjoint(v.to(dtype), mu.to(dtype), unsolved)


def _symmetric(matrix: Tensor) -> Tensor:
    return (matrix + matrix.mT) / 2


SOLVER = Solver("semidefinite", applies, Functions(solve, adjoint).bind)
