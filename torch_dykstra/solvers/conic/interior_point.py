"""Mehrotra's predictor-corrector, with proximal regularisation as in PIQP (Schwan et al. 2023).

It never lands on a constraint, so it gives neither an exact answer nor a derivative. But it finds
the active set in a few dozen steps, however many constraints there are.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ...jit.compiler import compact, inline, step
from ...jit.pointers import Pointer
from ...jit.vectors import LANES, largest, load, maximum, splat, store
from ...linalg.compiled.ldl import dot
from . import cones as soc
from . import kkt
from .cones import Cone, cone_at
from .elementwise import copy, fill
from .kkt import RIGID, Regularisation, System
from .program import Pattern, Program, multiply

_TO_BOUNDARY = 0.99
"""The part of the way that a step goes, so that the next one has room."""
_TINY = 1e-300
"""It keeps the ratio of two gaps defined where there is no inequality."""


class Barrier(NamedTuple):
    """The iterate. Linear inequality k says `sign[k] * value[owner[k]] + slack[k] = bound[k]`.

    An owner is an entry of x or a linear row. In the vectors from `owner` on, the cones' rows keep
    their own places, and the linear inequalities follow the last of them, up to `end[0]`.
    """

    point: ndarray
    move: ndarray
    image: ndarray
    residual: ndarray
    """For each owner, the part of the right-hand side that predictor and corrector share."""
    curvature: ndarray
    """What the barrier adds for each owner. At a cone's head, the factor of its scaling."""
    by_owner: ndarray
    """Scratch."""
    end: ndarray
    owner: ndarray
    sign: ndarray
    bound: ndarray
    slack: ndarray
    dual: ndarray
    slack_move: ndarray
    dual_move: ndarray
    primal_residual: ndarray
    centring: ndarray
    """What a step should remove from the product of slack and dual, divided by the dual."""
    scaling: ndarray
    """About dual / slack. For a cone, Nesterov and Todd's point w."""
    scaled: ndarray
    """For a cone, W times its dual."""


class Step(NamedTuple):
    """Its length, and what it left."""

    length: float
    gap: float
    """The mean product of slack and dual."""
    infeasibility: float
    """The largest primal residual."""


def new_barrier(pattern: Pattern, dimension: int) -> Barrier:
    """`dimension` is the KKT system's."""
    most = pattern.size + 2 * pattern.linear_end + LANES
    integers = np.zeros(1, np.int64), np.zeros(most, np.int32)
    return Barrier._make([*np.zeros((6, dimension)), *integers, *np.zeros((10, most))])


@step
def advance(
    system: System, cones: ndarray | None, barrier: Barrier, regularisation: Regularisation
) -> Step:
    """One step. If the factorisation breaks down, its length is 0."""
    program = system.program
    delta = regularisation.delta
    infeasibility = _update_residuals(program, barrier, delta)
    _scale(system, barrier, regularisation)
    pairs = barrier.end[0] - program.pattern.size
    if cones is not None:
        infeasibility = max(infeasibility, _scale_cones(system, cones, barrier, delta))
        pairs += len(cones) - 1
    kkt.factorise(system)

    # The predictor aims at a gap of 0. The cube of the share that it would leave is Mehrotra's σ.
    length = 1 / max(_find_moves(system, cones, barrier, delta), 1.0)
    before, predicted = _total_gaps(program, barrier, length)
    gap = before / max(pairs, 1)
    _correct(program, cones, barrier, gap * min(predicted / before, 1.0) ** 3)
    length = 1 / max(_find_moves(system, cones, barrier, delta) / _TO_BOUNDARY, 1.0)

    if not _is_finite(barrier.move, program.pattern.size):
        return Step(0.0, gap, infeasibility)
    after = _take_step(program, barrier, length)
    return Step(length, gap * after / before, infeasibility * (1 - length))


@compact
def begin(program: Program, cones: ndarray | None, barrier: Barrier) -> None:
    """List the inequalities, with slacks and duals of about 1, at the barrier's point."""
    multiply(program, barrier.point, barrier.image)
    barrier.end[0] = program.pattern.size
    for i in range(program.pattern.linear_end):
        if program.lower[i] < program.upper[i]:
            _add_inequality(program, barrier, i, 1.0, program.upper[i])
            _add_inequality(program, barrier, i, -1.0, -program.lower[i])
    # Vector code runs over the end, and passes over a NaN.
    for k in range(barrier.end[0], barrier.end[0] + LANES):
        barrier.slack[k] = barrier.dual[k] = np.nan
    if cones is not None:
        for number in range(len(cones) - 1):
            _begin_cone(program, barrier, cone_at(cones, number))


@step
def _add_inequality(program: Program, barrier: Barrier, i: int, sign: float, bound: float) -> None:
    if not bound < np.inf:
        return
    k = barrier.end[0]
    barrier.end[0] += 1
    barrier.owner[k] = i
    barrier.sign[k] = sign
    barrier.bound[k] = bound
    is_entry = i < program.pattern.width
    room = bound - sign * (barrier.point[i] if is_entry else barrier.image[i])
    barrier.slack[k] = max(room, 1.0)
    barrier.dual[k] = 1 / barrier.slack[k]
    if is_entry and room == 0:  # The gradient that pins it there is the best guess at its dual.
        barrier.dual[k] = max(1.0, -sign * (barrier.image[i] + program.linear[i]))


@inline
def _begin_cone(program: Program, barrier: Barrier, cone: Cone) -> None:
    slack = barrier.slack
    for i in range(cone.start, cone.end):
        slack[i] = barrier.image[i] - program.lower[i]
        barrier.dual[i] = 0.0
    norm = soc.tail_norm(slack, cone)
    slack[cone.start] = max(slack[cone.start], norm + max(norm, 1.0))
    barrier.dual[cone.start] = 1 / slack[cone.start]


@step
def _update_residuals(program: Program, barrier: Barrier, delta: float) -> float:
    """Of all but the cones. Returns the largest primal one."""
    point = barrier.point
    image = barrier.image
    lower = program.lower
    upper = program.upper
    pattern = program.pattern
    residual = barrier.residual
    values = barrier.by_owner
    _update_multipliers(program, barrier)
    multiply(program, point, image)
    worst = 0.0
    for i in range(pattern.linear_end):
        if i < pattern.width:
            values[i] = point[i]
            residual[i] = residual[i] + image[i] + program.linear[i]
        else:
            values[i] = image[i]
            residual[i] = 0.0
        if lower[i] == upper[i]:  # An equality is a penalty of weight 1 / δ.
            residual[i] += (values[i] - lower[i]) * (1 / delta)
            worst = max(worst, abs(values[i] - lower[i]))
    for k in range(pattern.size, barrier.end[0]):
        primal = barrier.sign[k] * values[barrier.owner[k]] + barrier.slack[k] - barrier.bound[k]
        barrier.primal_residual[k] = primal
        worst = max(worst, abs(primal))
    return worst


@inline
def _update_multipliers(program: Program, barrier: Barrier) -> None:
    """Sum each owner's duals into `residual`. For a row with inequalities, that is its y."""
    pattern = program.pattern
    sums = barrier.residual
    fill(sums, pattern.linear_end, 0.0)
    for k in range(pattern.size, barrier.end[0]):
        sums[barrier.owner[k]] += barrier.sign[k] * barrier.dual[k]
    for i in range(pattern.width, pattern.linear_end):
        if program.lower[i] != program.upper[i]:
            barrier.point[i] = sums[i]
    for i in range(pattern.linear_end, pattern.size):
        barrier.point[i] = -barrier.dual[i]


@step
def _scale(system: System, barrier: Barrier, regularisation: Regularisation) -> None:
    """Set the KKT system's diagonal, and the predictor's centring, for all but the cones."""
    slack = barrier.slack
    dual = barrier.dual
    scaling = barrier.scaling
    centring = barrier.centring
    diagonal = system.diagonal
    program = system.program
    pattern = program.pattern
    curvature = barrier.curvature
    delta = regularisation.delta
    for i in range(pattern.linear_end):
        curvature[i] = 1 / delta if program.lower[i] == program.upper[i] else 1 / RIGID
    for k in range(pattern.size, barrier.end[0]):
        scaling[k] = dual[k] / (slack[k] + delta * dual[k])
        centring[k] = slack[k]
    for k in range(pattern.size, barrier.end[0]):
        curvature[barrier.owner[k]] += scaling[k]
    for j in range(pattern.width):
        diagonal[j] = program.weights[j] + regularisation.rho + curvature[j]
    for i in range(pattern.width, pattern.linear_end):
        diagonal[i] = -1 / curvature[i]


@step
def _scale_cones(system: System, cones: ndarray, barrier: Barrier, delta: float) -> float:
    """`_update_residuals` and `_scale`, for the cones. Returns their largest primal residual."""
    w = barrier.scaling
    worst = 0.0
    for number in range(len(cones) - 1):
        cone = cone_at(cones, number)
        factor = soc.find_scaling(barrier.slack, barrier.dual, cone, w)
        barrier.curvature[cone.start] = factor
        soc.apply_scaling(w, factor, cone, barrier.dual, barrier.scaled)
        kkt.set_cone(system, cone, w, soc.squared_scaling(w, factor, cone), delta)
        for i in range(cone.start, cone.end):
            primal = barrier.slack[i] + system.program.lower[i] - barrier.image[i]
            barrier.primal_residual[i] = primal
            barrier.centring[i] = barrier.slack[i]
            worst = max(worst, abs(primal))
    return worst


@step
def _total_gaps(program: Program, barrier: Barrier, length: float) -> tuple[float, float]:
    """Now, and after a step of this length."""
    now = predicted = _TINY
    for k in range(program.pattern.linear_end, barrier.end[0]):
        slack = barrier.slack[k]
        dual = barrier.dual[k]
        now += slack * dual
        predicted += (slack + length * barrier.slack_move[k]) * (
            dual + length * barrier.dual_move[k]
        )
    return now, predicted


@step
def _correct(program: Program, cones: ndarray | None, barrier: Barrier, target: float) -> None:
    """Aim each product of slack and dual at `target`, less the product of the predictor's moves."""
    centring = barrier.centring
    slack_move = barrier.slack_move
    dual_move = barrier.dual_move
    dual = barrier.dual
    for k in range(program.pattern.size, barrier.end[0]):
        centring[k] += (slack_move[k] * dual_move[k] - target) / dual[k]
    if cones is not None:
        for number in range(len(cones) - 1):
            _correct_cone(barrier, cone_at(cones, number), target)


@inline
def _correct_cone(barrier: Barrier, cone: Cone, target: float) -> None:
    """It overwrites the predictor's moves with their scaled forms, which sum to `-scaled`."""
    w = barrier.scaling
    factor = barrier.curvature[cone.start]
    centring = barrier.centring
    soc.apply_scaling(w, factor, cone, barrier.dual_move, barrier.dual_move)
    for i in range(cone.start, cone.end):
        barrier.slack_move[i] = -barrier.scaled[i] - barrier.dual_move[i]
    soc.jordan_product(barrier.slack_move, barrier.dual_move, cone, centring)
    centring[cone.start] -= target
    soc.jordan_divide(centring, barrier.scaled, cone)
    soc.apply_scaling(w, factor, cone, centring, centring)
    for i in range(cone.start, cone.end):
        centring[i] += barrier.slack[i]


@step
def _find_moves(system: System, cones: ndarray | None, barrier: Barrier, delta: float) -> float:
    """Solve the KKT system. Returns the inverse of the longest step that stays inside."""
    _eliminate_inequalities(system, barrier)
    kkt.solve(system, barrier.move)
    inverse = _recover_inequalities(system, barrier)
    if cones is not None:
        for number in range(len(cones) - 1):
            cone = cone_at(cones, number)
            inverse = max(inverse, _recover_cone(system.program, barrier, cone, delta))
    return inverse


@inline
def _eliminate_inequalities(system: System, barrier: Barrier) -> None:
    """Set `move` to the right-hand side, and leave each owner's whole residual in `by_owner`."""
    dual_move = barrier.dual_move
    scaling = barrier.scaling
    primal_residual = barrier.primal_residual
    centring = barrier.centring
    diagonal = system.diagonal
    pattern = system.program.pattern
    move = barrier.move
    residual = barrier.by_owner
    copy(barrier.residual, residual, pattern.linear_end)
    for k in range(pattern.size, barrier.end[0]):
        dual_move[k] = scaling[k] * (primal_residual[k] - centring[k])
        residual[barrier.owner[k]] += barrier.sign[k] * dual_move[k]
    for j in range(pattern.width):
        move[j] = -residual[j]
    for i in range(pattern.width, pattern.linear_end):
        move[i] = residual[i] * diagonal[i]
    for i in range(pattern.linear_end, pattern.size):
        move[i] = primal_residual[i] - centring[i]


@inline
def _recover_inequalities(system: System, barrier: Barrier) -> float:
    """The moves of their duals and slacks. Returns the inverse of their longest step."""
    move = barrier.move
    dual_move = barrier.dual_move
    diagonal = system.diagonal
    pattern = system.program.pattern
    changes = barrier.by_owner
    copy(move, changes, pattern.width)
    for i in range(pattern.width, pattern.linear_end):
        changes[i] = (changes[i] - move[i]) * diagonal[i]
    for k in range(pattern.size, barrier.end[0]):
        dual_move[k] += barrier.scaling[k] * barrier.sign[k] * changes[barrier.owner[k]]
    inverses = splat(changes, 0.0)
    for k in range(pattern.size, barrier.end[0], LANES):
        dual_growth = load(dual_move, k) / load(barrier.dual, k)
        slack_loss = load(barrier.centring, k) + load(barrier.slack, k) * dual_growth
        store(barrier.slack_move, k, -slack_loss)
        inverses = maximum(-dual_growth, maximum(slack_loss / load(barrier.slack, k), inverses))
    return largest(inverses)


@inline
def _recover_cone(program: Program, barrier: Barrier, cone: Cone, delta: float) -> float:
    starts = program.pattern.starts
    move = barrier.move
    for i in range(cone.start, cone.end):
        change = dot(program.entries, program.pattern.columns, starts[i], starts[i + 1], move)
        barrier.dual_move[i] = -move[i]
        barrier.slack_move[i] = change - barrier.primal_residual[i] - delta * move[i]
    for_slack = soc.inverse_step(barrier.slack, barrier.slack_move, cone)
    return max(for_slack, soc.inverse_step(barrier.dual, barrier.dual_move, cone))


@inline
def _is_finite(vector: Pointer, count: int) -> bool:
    total = 0.0
    for i in range(count):
        total += vector[i]
    return math.isfinite(total)


@inline
def _take_step(program: Program, barrier: Barrier, length: float) -> float:
    """Returns the new total gap."""
    point = barrier.point
    move = barrier.move
    slack = barrier.slack
    dual = barrier.dual
    slack_move = barrier.slack_move
    dual_move = barrier.dual_move
    for i in range(program.pattern.size):
        point[i] += length * move[i]
    gap = 0.0
    for k in range(program.pattern.linear_end, barrier.end[0]):
        slack[k] += length * slack_move[k]
        dual[k] += length * dual_move[k]
        gap += slack[k] * dual[k]
    return gap


@compact
def change_unit(program: Program, barrier: Barrier, length: float) -> None:
    """Follow the program, when this length becomes its unit."""
    for k in range(barrier.end[0]):
        barrier.slack[k] /= length
        barrier.slack_move[k] /= length
        barrier.bound[k] /= length
    for j in range(program.pattern.width):
        barrier.point[j] /= length


@compact
def guess_activity(program: Program, barrier: Barrier, activity: Pointer) -> None:
    """An inequality is active if its slack is falling faster than its dual (Tapia's indicator)."""
    for i in range(program.pattern.linear_end):
        activity[i] = 0
    for k in range(program.pattern.size, barrier.end[0]):
        if barrier.slack_move[k] * barrier.dual[k] < barrier.dual_move[k] * barrier.slack[k]:
            activity[barrier.owner[k]] = barrier.sign[k]
