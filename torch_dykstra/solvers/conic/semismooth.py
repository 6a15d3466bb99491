"""Semismooth Newton steps on the KKT conditions: the primal-dual active-set method.

From a good guess it lands on the answer, to rounding (Hintermüller, Ito and Kunisch 2002). Each
step is proximal, so dependent rows and a singular Q do no harm, and it refines the one before.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ...certificates.tolerances import EXACT, ROUNDING
from ...jit.compiler import inline, step
from ...jit.pointers import Pointer
from ...runtime.rounding import EPS
from . import kkt, moreau
from .cones import cone_at
from .elementwise import clip, largest
from .kkt import LEAST_REGULARISATION, REGULARISATION_CUT, Regularisation, System
from .limits import Limits, spend_cycle
from .optimality import cone_terms, is_optimal
from .program import Iterate, Program, bound_towards, evaluate, is_separable, multiply

SOLVED, BAD_GUESS, STALLED = range(3)
"""STALLED: the guess was good enough, but the arithmetic is not."""

_MOST_STEPS = 60
"""Most of them reuse a factor, so they are cheap. The two budgets below end a run far sooner."""
_MOST_SETBACKS = 4
"""Changes of the active set. After that, another interior-point step is the better bargain."""
_FREE_STALLS, _MOST_STALLS = 1, 3
"""Steps that gain nothing. After the first count the caller's tolerance is enough."""
_SLOW, _STUCK, _STALLED = 0.1, 0.5, 0.8
"""The part of the residual that a step leaves. A sound Newton step leaves far less than any."""
_NOISE = 4 * EPS
"""A residual within this of its terms is left alone, or it would drown those of small terms."""
_NEAR = 1e-3
"""From a residual this small, a cone's curvature changes too little to factorise again."""
_RESIDUE_SIZE = 1e-9
"""A residual that is stuck below this may come from bounds that should have been 0."""
_SHARED_ROUNDING = 8
"""Rows share a contradiction. One that costs each this many times its precision can be proved."""
_RUNAWAY, _RUNAWAY_PER_PRECISION = 1e4, 1e14
"""Rows that contradict each other send the multipliers to their residual divided by δ. A run ends
when they have grown by the first factor, and beyond what the data's rounding explains."""
_VANISHING, _INVISIBLE = 0.05, 1e-13
"""A value is on its way to 0 if it is this small beside the step, and beside the point."""


class _Residuals(NamedTuple):
    primal: float
    dual: float
    """Of the worst row, and of the worst entry, each relative to its own terms."""
    total: float
    """The sum of all their magnitudes."""


class _Progress(NamedTuple):
    """What the steps so far have shown."""

    residuals: _Residuals
    regularisation: Regularisation
    has_cut_delta: bool
    needs_factor: bool
    setbacks: int
    stalls: int


@step
def finish(system: System, cones: ndarray | None, iterate: Iterate, limits: Limits) -> int:
    """Step from the iterate's point and activity. Returns SOLVED, BAD_GUESS or STALLED."""
    program = system.program
    runaway = _RUNAWAY * max(_largest_multiplier(program, iterate), 1.0)
    runaway += _RUNAWAY_PER_PRECISION * limits.precision
    regularisation = kkt.first_regularisation(program, limits.precision)
    progress = _Progress(_Residuals(np.inf, np.inf, np.inf), regularisation, False, True, 0, 0)
    bias = Regularisation(0.0, 0.0)
    for turn in range(_MOST_STEPS):
        has_changed = _linearise(system, cones, iterate, progress.regularisation.delta, turn > 0)
        residuals = _update_residuals(program, cones, iterate)

        if not (residuals.total < np.inf and _largest_multiplier(program, iterate) <= runaway):
            return BAD_GUESS
        if turn > 0 and not has_changed and _is_done(residuals, progress, limits):
            tol = max(limits.tol, limits.precision, ROUNDING)
            return SOLVED if is_optimal(program, cones, iterate, tol) else BAD_GUESS

        if _STUCK * progress.residuals.total < residuals.total < _RESIDUE_SIZE:
            _drop_residues(program)
        progress = _review(progress, residuals, bias, has_changed, cones is not None)
        if progress.stalls > _MOST_STALLS:
            return STALLED
        if progress.setbacks > _MOST_SETBACKS:
            return BAD_GUESS

        if progress.needs_factor:
            if not spend_cycle(limits):
                return BAD_GUESS
            kkt.set_active(system, iterate.activity, progress.regularisation)
            kkt.factorise(system)
        kkt.solve(system, iterate.move)
        bias = _take_step(program, iterate, progress.regularisation)
    return STALLED


@step
def guess(program: Program, given: Pointer, cold: Pointer, iterate: Iterate) -> None:
    """Start from the caller's point, which is unscaled, and from `cold` where that is NaN."""
    pattern = program.pattern
    point = iterate.point
    image = iterate.image
    for i in range(pattern.size):
        scaled = given[i] / program.dual_unit[i]
        point[i] = scaled if i >= pattern.width and math.isfinite(scaled) else cold[i]
    multiply(program, point, image)
    for j in range(pattern.width):
        if math.isfinite(given[j]):
            point[j] = given[j] / program.unit[j]
        elif program.weights[j] > 0 and is_separable(pattern, j):
            # This makes the entry stationary for the given multipliers.
            point[j] -= (image[j] + program.linear[j]) / program.weights[j]
        iterate.activity[j] = (point[j] >= program.upper[j]) - (point[j] <= program.lower[j])
        point[j] = clip(point[j], program.lower[j], program.upper[j])
    multiply(program, point, image)
    for i in range(pattern.width, pattern.linear_end):
        at_upper = (point[i] > 0 and program.upper[i] < np.inf) or image[i] > program.upper[i]
        at_lower = (point[i] < 0 and program.lower[i] > -np.inf) or image[i] < program.lower[i]
        iterate.activity[i] = at_upper - at_lower


@inline
def _largest_multiplier(program: Program, iterate: Iterate) -> float:
    return largest(iterate.point, program.pattern.width, program.pattern.size)


@step
def _linearise(
    system: System, cones: ndarray | None, iterate: Iterate, delta: float, may_revise: bool
) -> bool:
    """Choose the active set, and evaluate there. Returns whether it changed."""
    program = system.program
    _snap(program, iterate)
    evaluate(program, iterate)
    has_changed = may_revise and _revise_activity(program, iterate)
    if cones is not None:
        moreau.linearise(system, cones, iterate, delta)
    if has_changed or cones is not None:
        _snap(program, iterate)
        multiply(program, iterate.point, iterate.image)
    return has_changed


@step
def _snap(program: Program, iterate: Iterate) -> None:
    """Put the active entries on their bounds, and take the multipliers off the inactive rows."""
    width = program.pattern.width
    activity = iterate.activity
    for i in range(program.pattern.linear_end):
        if program.lower[i] == program.upper[i] and activity[i] == 0:
            activity[i] = 1
        if i < width and activity[i] != 0:
            iterate.point[i] = bound_towards(program, i, activity[i])
        elif i >= width and activity[i] == 0:
            iterate.point[i] = 0.0


@step
def _revise_activity(program: Program, iterate: Iterate) -> bool:
    """Add what is violated, and drop what has a multiplier of the wrong sign."""
    has_changed = False
    for i in range(program.pattern.linear_end):
        if i < program.pattern.width:
            value = iterate.point[i]
            value_noise = 0.0
            multiplier = -(iterate.image[i] + program.linear[i])
            multiplier_noise = EXACT * (iterate.terms[i] + abs(program.linear[i]))
        else:
            value = iterate.image[i]
            value_noise = EXACT * iterate.terms[i]
            multiplier = iterate.point[i]
            multiplier_noise = 0.0
        lower = program.lower[i]
        upper = program.upper[i]
        activity = int(iterate.activity[i])
        if activity == 0:
            activity = (value > upper + value_noise) - (value < lower - value_noise)
        elif activity * multiplier < -multiplier_noise and lower < upper:
            activity = 0
        has_changed |= activity != iterate.activity[i]
        iterate.activity[i] = activity
    return has_changed


@step
def _update_residuals(program: Program, cones: ndarray | None, iterate: Iterate) -> _Residuals:
    """Set `move` to what a step must remove. The cones' part is already there."""
    pattern = program.pattern
    move = iterate.move
    primal = dual = total = 0.0
    for j in range(pattern.width):
        move[j] = 0.0
        if iterate.activity[j] == 0:
            residual = -program.linear[j] - iterate.image[j]
            terms = iterate.terms[j] + abs(program.linear[j])
            dual = max(dual, abs(residual) / terms)
            move[j] = _unless_noise(residual, terms)
    for i in range(pattern.width, pattern.linear_end):
        move[i] = 0.0
        if iterate.activity[i] != 0:
            bound = bound_towards(program, i, iterate.activity[i])
            residual = bound - iterate.image[i]
            terms = iterate.terms[i] + abs(bound)
            primal = max(primal, abs(residual) / terms)
            move[i] = _unless_noise(residual, terms)
    if cones is not None:
        for number in range(len(cones) - 1):
            cone = cone_at(cones, number)
            worst = largest(move, cone.start, cone.end)
            primal = max(primal, worst / cone_terms(program, iterate, cone))
    for i in range(pattern.size):
        total += abs(move[i])
    return _Residuals(primal, dual, total)


@inline
def _unless_noise(residual: float, terms: float) -> float:
    return 0.0 if abs(residual) <= _NOISE * terms else residual


@step
def _is_done(residuals: _Residuals, progress: _Progress, limits: Limits) -> bool:
    """Whether to stop. It aims at float64's rounding, and takes less once steps gain little."""
    data_rounding = clip(limits.tol, limits.precision, _SHARED_ROUNDING * limits.precision)
    target = EXACT
    if progress.stalls > _FREE_STALLS:
        target = max(limits.tol, data_rounding)
    elif progress.has_cut_delta and residuals.total > _STUCK * progress.residuals.total:
        # What a smaller δ does not remove, the rounding of the data has put there.
        target = max(data_rounding, ROUNDING)
    return residuals.primal <= target and residuals.dual <= min(target, ROUNDING)


@step
def _review(
    progress: _Progress,
    residuals: _Residuals,
    bias: Regularisation,
    has_changed: bool,
    has_cones: bool,
) -> _Progress:
    """Judge the last step by the residuals that it left, and plan the next."""
    last = progress.residuals
    before = progress.regularisation
    if has_changed or last.total == np.inf:
        setbacks = progress.setbacks + has_changed
        return _Progress(residuals, before, False, True, setbacks, progress.stalls)

    is_slow = residuals.total > _SLOW * last.total
    after = before
    if is_slow:
        delta = _cut_if_to_blame(before.delta, bias.delta, residuals.total)
        after = Regularisation(delta, _cut_if_to_blame(before.rho, bias.rho, residuals.total))
    has_cut_delta = after.delta < before.delta
    has_cut = has_cut_delta or after.rho < before.rho
    is_stall = (
        not has_cut
        and residuals.total > _STALLED * last.total
        and max(residuals.primal, residuals.dual) > _STALLED * max(last.primal, last.dual)
    )
    has_curvature_changed = has_cones and (is_slow or last.total > _NEAR)
    is_setback = has_cones and residuals.total > max(_STUCK * last.total, _NEAR)
    return _Progress(
        residuals,
        after,
        has_cut_delta,
        has_cut or has_curvature_changed,
        progress.setbacks + is_setback,
        progress.stalls + is_stall,
    )


@inline
def _cut_if_to_blame(weight: float, bias: float, residual: float) -> float:
    is_to_blame = weight > LEAST_REGULARISATION and bias > _SLOW * residual
    return weight / REGULARISATION_CUT if is_to_blame else weight


@step
def _drop_residues(program: Program) -> None:
    """Read as 0 each bound within its `Program.residue`. The acceptance test then does so too."""
    for i in range(program.pattern.width, program.pattern.linear_end):
        program.lower[i] *= abs(program.lower[i]) > program.residue[i]
        program.upper[i] *= abs(program.upper[i]) > program.residue[i]


@inline
def _take_step(
    program: Program, iterate: Iterate, regularisation: Regularisation
) -> Regularisation:
    """Returns the *bias*: the part of the next residual that each proximal term will cause."""
    primal_distance = _add_move(iterate, 0, program.pattern.width)
    dual_distance = _add_move(iterate, program.pattern.width, program.pattern.size)
    return Regularisation(
        regularisation.delta * dual_distance, regularisation.rho * primal_distance
    )


@step
def _add_move(iterate: Iterate, start: int, end: int) -> float:
    """A value that is vanishing becomes 0, since no other would be right on its own terms."""
    point = iterate.point
    move = iterate.move
    beside_step = _VANISHING * largest(move, start, end)
    noise = min(beside_step, _INVISIBLE * max(largest(point, start, end), 1.0))
    distance = 0.0
    for i in range(start, end):
        point[i] += move[i]
        distance += abs(move[i])
        if abs(point[i]) <= noise:
            point[i] = 0.0
    return distance
