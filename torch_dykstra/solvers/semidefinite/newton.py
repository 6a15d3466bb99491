"""Newton's method on the multipliers. All samples step together."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...certificates.tolerances import ROUNDING
from ...linalg.dense import symmetric
from ...linalg.samples import any_on_host, choose, peak, total
from ...runtime.rounding import EPS
from .rows import Rows
from .spectrum import Spectrum

_MOST_STEPS = 100
"""Ten times what is usual."""
_MOST_CUTS, _CUT = 12, 3
"""The line search divides the step by `_CUT`, down to about 1e-6 of it."""
_ARMIJO = 1e-4
"""The share of the predicted gain that a step must reach."""
_MOST_PIVOTS = 4
"""Solves in one step, each after some more multipliers have been stopped at 0."""
_DAMPING = 0.01
"""Where the dual is flat, a multiplier grows by its own size over this."""
_FORCING, _MOST_LEFT = 0.1, 0.03
"""An inexact step leaves this share of the squared error, and at most that of the error itself."""
_ENERGY_ROUNDING = 16 * EPS
"""Of the largest eigenvalue times their sum: a change of the dual below this cannot be seen."""
_GRADED = 1e-3
"""A variance this far below the matrix's norm would lose digits to it."""
_STALLED = 0.9
"""A step that leaves this much of the residual has met the limit of the arithmetic."""
_RUNAWAY = 1e12
"""Multipliers that outgrow the data by so much have no limit: the sets touch, or do not meet."""
_LINEAR = 1e-10
"""Of the least variance: a bound on a step's second-order term below which it is left out. The
term itself is usually a hundredth of its bound."""


class Iterate(NamedTuple):
    y: Tensor
    spectrum: Spectrum
    """Of `Z - Aᵀy`."""
    point: Tensor
    activity: Tensor
    """1 for a row that is active at its upper bound, -1 at its lower, and otherwise 0."""
    residual: Tensor
    scale: Tensor
    """What each residual is measured against."""

    def error(self) -> Tensor:
        return peak(self.residual / self.scale)


def maximise(rows: Rows, z: Tensor, tol: float, budget: int) -> tuple[Iterate, Tensor]:
    """The last iterate, and each sample's steps. It aims at rounding, and may rest within `tol`."""
    target = symmetric(z + rows.offset)
    now = _evaluate(rows, target, _start(rows, target))
    ceiling = _RUNAWAY * (peak(target) + peak(now.scale))
    is_finite = total(z * 0).isfinite()
    is_running = is_finite & ~(rows.lower > rows.upper).any(1)
    steps = torch.zeros_like(is_running, dtype=torch.int64)
    last_error = torch.full_like(ceiling, math.inf)
    for _ in range(min(_MOST_STEPS, budget)):
        error = now.error()
        is_at_rest = (error <= ROUNDING) | ((error <= tol) & (error > _STALLED * last_error))
        is_running = is_running & ~is_at_rest & (peak(now.y) < ceiling) & ~error.isnan()
        if not any_on_host(is_running):
            break
        steps += is_running
        step = _newton_step(rows, now, is_running)
        if _is_linear(rows, now, step, min(_LINEAR, tol)):
            now = _extrapolate(rows, now, step)
        else:
            now, is_running = _line_search(rows, target, now, step, is_running)
        last_error = error
    return now, steps


def _start(rows: Rows, target: Tensor) -> Tensor:
    """A gradient step towards the equalities, as if there were no cone."""
    residual = torch.where(rows.is_equality, rows.apply(target) - rows.upper, 0)
    length = total(residual.square()) / total(symmetric(rows.transpose(residual)).square())
    return residual * length.nan_to_num(0.0, 0.0)[:, None]


def _evaluate(rows: Rows, target: Tensor, y: Tensor) -> Iterate:
    matrix = (target - symmetric(rows.transpose(y))) * rows.live
    spectrum = Spectrum.of(matrix)
    point = spectrum.positive_part()
    if any_on_host(point.diagonal(0, 1, 2) < _GRADED * peak(spectrum.values)[:, None]):
        # The projection is also J W, which corrects the eigenvalues' errors to first order.
        point = spectrum.jacobian()(matrix)
    return _with_residuals(rows, y, spectrum, point * rows.live)


def _is_linear(rows: Rows, now: Iterate, step: Tensor, tol: float) -> bool:
    """Whether the projection's second-order term along the step is within `tol`, in all samples."""
    if any_on_host(now.error().square() > tol):
        return False
    remainder = total(rows.transpose(step).square()) / now.spectrum.values.abs().amin(1)
    return not any_on_host(~(remainder <= tol * now.point.diagonal(0, 1, 2).amin(1)))


def _extrapolate(rows: Rows, now: Iterate, step: Tensor) -> Iterate:
    """A last step needs no eigendecomposition of its own."""
    move = now.spectrum.jacobian()(symmetric(rows.transpose(step)))
    return _with_residuals(rows, now.y + step, now.spectrum, now.point - move)


def _with_residuals(rows: Rows, y: Tensor, spectrum: Spectrum, point: Tensor) -> Iterate:
    values = rows.apply(point)
    is_at_upper = (y > 0) | ((y == 0) & (values > rows.upper)) | rows.is_equality
    is_active = is_at_upper | (y < 0) | (values < rows.lower)
    bound = torch.where(is_at_upper, rows.upper, rows.lower)
    scale = rows.terms(point) + torch.where(is_active, bound.abs(), 0)
    residual = torch.where(is_active, values - bound, 0)
    activity = torch.where(is_at_upper, 1, -is_active.long())
    return Iterate(y, spectrum, point, activity, residual, scale.masked_fill(scale == 0, 1))


def _newton_step(rows: Rows, now: Iterate, is_running: Tensor) -> Tensor:
    """It is damped, and inexact. A multiplier that it would take through 0 stops there."""
    hessian = rows.hessian(now.spectrum)
    error = now.error()[:, None]
    damping = _DAMPING * error * now.scale / (now.y.abs() + now.scale)
    # A share that falls with the error keeps the convergence quadratic.
    share = (_FORCING * error).clamp(max=_MOST_LEFT)
    allowed = (share * error).clamp(min=_FORCING * ROUNDING) * now.scale
    is_free = (now.activity != 0) & is_running[:, None]
    step = torch.zeros_like(now.y)
    residual = now.residual
    for _ in range(_MOST_PIVOTS):
        step = step + hessian.solve(is_free, damping, residual, allowed)
        crosses = is_free & ~rows.is_equality & ((now.y + step) * now.activity < 0)
        if not any_on_host(crosses):
            break
        is_free = is_free & ~crosses
        step = torch.where(crosses, -now.y, step)
        residual = now.residual - hessian.product(step).addcmul(damping, step)
    return step


def _line_search(
    rows: Rows, target: Tensor, now: Iterate, step: Tensor, is_running: Tensor
) -> tuple[Iterate, Tensor]:
    """Armijo's backtracking. Also gives the samples that found a step.

    It lowers minus the dual, `½ ‖Π(Z - Aᵀy)‖² + bᵀy`, where `b` holds the active bounds. The first
    term is the `energy`, and the gradient is minus the residual.
    """
    energy = now.spectrum.energy()
    gain = total(step * now.residual)
    along_bounds = total(step * (rows.apply(now.point) - now.residual))
    noise = _ENERGY_ROUNDING * peak(now.spectrum.values) * total(now.spectrum.values.relu())
    length = is_running.double()
    for _ in range(_MOST_CUTS):
        trial = _evaluate(rows, target, now.y + choose(is_running, length[:, None] * step, 0))
        change = trial.spectrum.energy() - energy + length * along_bounds
        is_too_long = is_running & ~(change <= noise - _ARMIJO * length * gain)
        if not any_on_host(is_too_long):
            break
        length = torch.where(is_too_long, length / _CUT, length)
    return trial, is_running & ~is_too_long
