"""Mehrotra's predictor-corrector, with proximal regularisation as in PIQP (Schwan et al. 2023).

It never lands on a constraint, so it gives neither an exact answer nor a derivative. But it finds
the active set in a few dozen steps, however many constraints there are.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ...jit.compiler import step
from ...jit.pointers import Pointer
from ...jit.vectors import LANES, largest, load, maximum, splat, store
from ...linalg import ldl
from . import cones as soc
from . import kkt
from .kkt import RIGID, System, copy, fill

_TO_BOUNDARY = 0.99


class Barrier(NamedTuple):
    """The iterate. Inequality k says `sign[k] * value[owner[k]] + slack[k] = bound[k]`.

    The cones' rows keep their own places. The linear inequalities follow the last of them.
    """

    point: ndarray
    move: ndarray
    image: ndarray
    residual: ndarray
    """The part of the right-hand side that predictor and corrector share."""
    shift: ndarray
    stiffness: ndarray
    owner: ndarray
    sign: ndarray
    bound: ndarray
    slack: ndarray
    force: ndarray
    slack_move: ndarray
    force_move: ndarray
    miss: ndarray
    centring: ndarray
    """What a step should remove from the product of slack and force, divided by the force."""
    scaling: ndarray
    scaled: ndarray


def new_barrier(system: System) -> Barrier:
    size = len(system.program.diagonal)
    most = size + 2 * system.pattern.linear_end + LANES
    owner = np.zeros(most, np.int32)
    return Barrier._make([*np.zeros((6, size)), owner, *np.zeros((10, most))])


@step
def begin(system: System, cones: ndarray | None, barrier: Barrier) -> int:
    """List the inequalities, with slacks and forces of about 1. Returns where they end."""
    program, point, image = system.program, barrier.point, barrier.image
    kkt.multiply(system, point, image)
    k = system.pattern.size
    for i in range(system.pattern.linear_end):
        for sign, bound in ((1.0, program.upper[i]), (-1.0, -program.lower[i])):
            if bound < np.inf and program.lower[i] < program.upper[i]:
                room = bound - sign * (point[i] if i < system.pattern.width else image[i])
                pinning = -sign * (image[i] + program.linear[i]) if i < system.pattern.width else 0
                barrier.owner[k], barrier.sign[k], barrier.bound[k] = i, sign, bound
                barrier.slack[k] = max(room, 1.0)
                barrier.force[k] = max(1 / barrier.slack[k], pinning if room == 0 else 0.0)
                k += 1
    for beyond in range(k, k + LANES):
        barrier.slack[beyond] = barrier.force[beyond] = np.nan
    if cones is not None:
        for c in range(len(cones) - 1):
            start, end = cones[c], cones[c + 1]
            for i in range(start, end):
                barrier.slack[i], barrier.force[i] = image[i] - program.lower[i], 0.0
            norm = math.sqrt(soc.tail_dot(barrier.slack, barrier.slack, start, end))
            barrier.slack[start] = max(barrier.slack[start], norm + max(norm, 1.0))
            barrier.force[start] = 1 / barrier.slack[start]
    return k


@step
def linearise(
    system: System, cones: ndarray | None, barrier: Barrier, end: int, delta: float, rho: float
) -> tuple[float, float]:
    """Set the KKT diagonal for the next step. Returns the mean gap, and the largest miss."""
    pattern, program, point, image = system.pattern, system.program, barrier.point, barrier.image
    width, linear_end, size = pattern.width, pattern.linear_end, pattern.size
    lower, upper, diagonal = program.lower, program.upper, program.diagonal
    slack, force, owner, sign = barrier.slack, barrier.force, barrier.owner, barrier.sign
    stiffness, residual, values = barrier.stiffness, barrier.residual, barrier.shift
    fill(residual, linear_end, 0.0)
    for k in range(size, end):
        residual[owner[k]] += sign[k] * force[k]
    for i in range(width, size):
        point[i] = (
            -force[i] if i >= linear_end else point[i] if lower[i] == upper[i] else residual[i]
        )
    kkt.multiply(system, point, image)

    gap, worst, pairs, rigid, linear = 0.0, 0.0, end - size, 1 / delta, program.linear
    for i in range(linear_end):
        values[i] = point[i] if i < width else image[i]
        miss = values[i] - lower[i] if lower[i] == upper[i] else 0.0
        stiffness[i], worst = rigid if lower[i] == upper[i] else 1 / RIGID, max(worst, abs(miss))
        residual[i] = rigid * miss + (residual[i] + image[i] + linear[i] if i < width else 0.0)
    bound, misses, centring, scaling = (
        barrier.bound,
        barrier.miss,
        barrier.centring,
        barrier.scaling,
    )
    for k in range(size, end):
        miss = sign[k] * values[owner[k]] + slack[k] - bound[k]
        # A distant bound's slack cannot hold the digits that would cancel this.
        misses[k] = miss = miss if abs(miss) > 1e-15 * slack[k] else 0.0
        centring[k], scaling[k] = slack[k], force[k] / (slack[k] + delta * force[k])
        stiffness[owner[k]] += scaling[k]
        gap, worst = gap + slack[k] * force[k], max(worst, abs(miss))
    for j in range(width):
        diagonal[j] = program.weights[j] + rho + stiffness[j]
    for i in range(width, linear_end):
        diagonal[i] = -1 / stiffness[i]
    if cones is not None:
        pairs += len(cones) - 1
        for c in range(len(cones) - 1):
            start, stop, w = cones[c], cones[c + 1], barrier.scaling
            factor = stiffness[start] = soc.scale(slack, force, start, stop, w)
            soc.apply(w, factor, start, stop, force, barrier.scaled)
            across, spread = factor**2, (w[start] + math.sqrt(soc.tail_dot(w, w, start, stop))) ** 2
            eigenvalues = (across * spread, across, across / spread)
            soc.set_block(pattern, program, c, start, stop, w, eigenvalues, delta)
            for i in range(start, stop):
                barrier.miss[i] = slack[i] + program.lower[i] - image[i]
                barrier.centring[i] = slack[i]
                gap, worst = gap + slack[i] * force[i], max(worst, abs(barrier.miss[i]))
    return gap / max(pairs, 1), worst


@step
def advance(
    system: System, cones: ndarray | None, barrier: Barrier, end: int, gap: float, delta: float
) -> tuple[float, float]:
    """One step. Returns its length, and the new gap."""
    slack, force, size = barrier.slack, barrier.force, system.pattern.size
    slack_move, force_move, centring = barrier.slack_move, barrier.force_move, barrier.centring
    kkt.factorise(system)
    length = 1 / max(_direct(system, cones, barrier, end, delta), 1.0)
    before = ahead = 1e-300
    for k in range(system.pattern.linear_end, end):
        before += slack[k] * force[k]
        ahead += (slack[k] + length * slack_move[k]) * (force[k] + length * force_move[k])
    aim = gap * min(ahead / before, 1.0) ** 3
    for k in range(size, end):
        centring[k] += (slack_move[k] * force_move[k] - aim) / force[k]
    if cones is not None:
        for c in range(len(cones) - 1):
            _correct_cone(barrier, cones[c], cones[c + 1], aim)
    length = 1 / max(_direct(system, cones, barrier, end, delta) / _TO_BOUNDARY, 1.0)
    check = 0.0
    for i in range(size):
        check += barrier.move[i]
    if not math.isfinite(check):
        return 0.0, gap
    for i in range(size):
        barrier.point[i] += length * barrier.move[i]
    ahead = 0.0
    for k in range(system.pattern.linear_end, end):
        slack[k] += length * slack_move[k]
        force[k] += length * force_move[k]
        ahead += slack[k] * force[k]
    return length, gap * ahead / before


@step
def _correct_cone(barrier: Barrier, start: int, end: int, aim: float) -> None:
    w, factor, scaled = barrier.scaling, barrier.stiffness[start], barrier.scaled
    move, product = barrier.force_move, barrier.centring
    soc.apply(w, factor, start, end, move, move)
    # In scaled terms, the predictor's two moves sum to -scaled.
    other = barrier.slack_move
    for i in range(start, end):
        other[i] = -scaled[i] - move[i]
        product[i] = other[start] * move[i] + move[start] * other[i]
    product[start] = other[start] * move[start] + soc.tail_dot(other, move, start, end) - aim
    soc.divide(product, scaled, start, end)
    soc.apply(w, factor, start, end, product, product)
    for i in range(start, end):
        product[i] += barrier.slack[i]


@step
def _direct(
    system: System, cones: ndarray | None, barrier: Barrier, end: int, delta: float
) -> float:
    """Solve for the moves. Returns the inverse of the longest step that stays inside."""
    pattern, program = system.pattern, system.program
    width, linear_end, size, diagonal = (
        pattern.width,
        pattern.linear_end,
        pattern.size,
        program.diagonal,
    )
    move, shift, owner, sign = barrier.move, barrier.shift, barrier.owner, barrier.sign
    slack, force, scaling, miss = barrier.slack, barrier.force, barrier.scaling, barrier.miss
    force_move, slack_move, centring = barrier.force_move, barrier.slack_move, barrier.centring
    copy(barrier.residual, shift, linear_end)
    for k in range(size, end):
        force_move[k] = scaling[k] * (miss[k] - centring[k])
        shift[owner[k]] += sign[k] * force_move[k]
    for j in range(width):
        move[j] = -shift[j]
    for i in range(width, linear_end):
        move[i] = shift[i] * diagonal[i]
    for i in range(linear_end, system.symbolic.size):
        move[i] = miss[i] - centring[i] if i < size else 0.0
    ldl.solve(system.symbolic, system.factor, move)

    change = shift
    copy(move, change, width)
    for i in range(width, linear_end):
        change[i] = (shift[i] - move[i]) * diagonal[i]
    for k in range(size, end):
        force_move[k] += scaling[k] * sign[k] * change[owner[k]]
    speeds = splat(move, 0.0)
    for k in range(size, end, LANES):
        growth = load(force_move, k) / load(force, k)
        shrinkage = load(centring, k) + load(slack, k) * growth
        store(slack_move, k, -shrinkage)
        # Past the end these are NaN, which is passed over.
        speeds = maximum(-growth, maximum(shrinkage / load(slack, k), speeds))
    speed = largest(speeds)
    if cones is not None:
        for c in range(len(cones) - 1):
            start, stop = cones[c], cones[c + 1]
            for i in range(start, stop):
                row = pattern.starts[i], pattern.starts[i + 1]
                change = ldl.dot(program.entries, pattern.columns, row[0], row[1], move)
                force_move[i], slack_move[i] = -move[i], change - barrier.miss[i] - delta * move[i]
            speed = max(speed, soc.approach(barrier.slack, slack_move, start, stop))
            speed = max(speed, soc.approach(barrier.force, force_move, start, stop))
    return speed


@step
def shorten(system: System, barrier: Barrier, end: int, length: float) -> None:
    """Follow a change in the unit of length."""
    for k in range(end):
        barrier.slack[k] /= length
        barrier.slack_move[k] /= length
        barrier.bound[k] /= length
    for j in range(system.pattern.width):
        barrier.point[j] /= length


@step
def guess_sides(system: System, barrier: Barrier, end: int, sides: Pointer) -> None:
    """An inequality is active if its slack is falling faster than its force (Tapia's indicator)."""
    for i in range(system.pattern.linear_end):
        sides[i] = 0
    for k in range(system.pattern.size, end):
        if barrier.slack_move[k] * barrier.force[k] < barrier.force_move[k] * barrier.slack[k]:
            sides[barrier.owner[k]] = barrier.sign[k]
