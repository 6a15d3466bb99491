"""Mehrotra's predictor-corrector, with proximal regularisation as in PIQP (Schwan et al. 2023).

It never lands on a constraint, so it gives neither an exact answer nor a derivative. But it finds
the active set in a few dozen steps, however many constraints there are.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from . import cones as soc
from . import kkt, ldl
from .jit import inline, step
from .kkt import RIGID, System, fill
from .pointers import Pointer

_TO_BOUNDARY = 0.99


class Barrier(NamedTuple):
    """The iterate. Inequality k says `sign[k] * value[owner[k]] + slack[k] = bound[k]`.

    The cones' rows keep their own places. The linear inequalities follow the last of them.
    """

    point: ndarray
    move: ndarray
    image: ndarray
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
    most = size + 2 * system.pattern.linear_end
    owner = np.zeros(most, np.int32)
    return Barrier._make([*np.zeros((5, size)), owner, *np.zeros((10, most))])


@inline
def _value(system: System, point: Pointer, image: Pointer, i: int) -> float:
    return point[i] if i < system.pattern.width else image[i]


@step
def begin(
    system: System, cones: ndarray | None, barrier: Barrier, length: float, force: float
) -> int:
    """List the inequalities, with slacks and forces of these sizes. Returns where they end."""
    program, point, image = system.program, barrier.point, barrier.image
    kkt.multiply(system, point, image)
    k = system.pattern.size
    for i in range(system.pattern.linear_end):
        for sign, bound in ((1.0, program.upper[i]), (-1.0, -program.lower[i])):
            if bound < np.inf and program.lower[i] < program.upper[i]:
                room = bound - sign * _value(system, point, image, i)
                pinning = -sign * (image[i] + program.linear[i]) if i < system.pattern.width else 0
                barrier.owner[k], barrier.sign[k], barrier.bound[k] = i, sign, bound
                barrier.slack[k] = max(room, length)
                barrier.force[k] = max(
                    length * force / barrier.slack[k], pinning if room == 0 else 0.0
                )
                k += 1
    if cones is not None:
        for c in range(len(cones) - 1):
            start, end = cones[c], cones[c + 1]
            for i in range(start, end):
                barrier.slack[i], barrier.force[i] = image[i] - program.lower[i], 0.0
            norm = math.sqrt(soc.tail_dot(barrier.slack, barrier.slack, start, end))
            barrier.slack[start] = max(barrier.slack[start], norm + max(norm, length))
            barrier.force[start] = length * force / barrier.slack[start]
    return k


@step
def linearise(
    system: System, cones: ndarray | None, barrier: Barrier, end: int, delta: float, rho: float
) -> tuple[float, float]:
    """Set the KKT diagonal for the next step. Returns the mean gap, and the largest miss."""
    pattern, program = system.pattern, system.program
    point, image, stiffness = barrier.point, barrier.image, barrier.stiffness
    slack, force, size = barrier.slack, barrier.force, system.pattern.size
    for i in range(pattern.linear_end):
        is_equality = program.lower[i] == program.upper[i]
        stiffness[i] = 1 / delta if is_equality else 1 / RIGID
        if i >= pattern.width and not is_equality:
            point[i] = 0.0
    for k in range(size, end):
        if barrier.owner[k] >= pattern.width:
            point[barrier.owner[k]] += barrier.sign[k] * force[k]
    for i in range(pattern.linear_end, size):
        point[i] = -force[i]
    kkt.multiply(system, point, image)

    gap, worst, pairs = 0.0, 0.0, end - size
    for k in range(size, end):
        i = barrier.owner[k]
        miss = barrier.sign[k] * _value(system, point, image, i) + slack[k] - barrier.bound[k]
        # A distant bound's slack cannot hold the digits that would cancel this.
        barrier.miss[k] = miss if abs(miss) > 1e-15 * slack[k] else 0.0
        barrier.centring[k], barrier.scaling[k] = slack[k], force[k] / (slack[k] + delta * force[k])
        stiffness[i] += barrier.scaling[k]
        gap, worst = gap + slack[k] * force[k], max(worst, abs(barrier.miss[k]))
    for i in range(pattern.linear_end):
        if program.lower[i] == program.upper[i]:
            worst = max(worst, abs(_value(system, point, image, i) - program.lower[i]))
        if i < pattern.width:
            program.diagonal[i] = program.weights[i] + rho + stiffness[i]
        else:
            program.diagonal[i] = -1 / stiffness[i]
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
    pattern, program, size = system.pattern, system.program, system.pattern.size
    move, shift, image, stiffness = barrier.move, barrier.shift, barrier.image, barrier.stiffness
    sign, force_move, slack_move = barrier.sign, barrier.force_move, barrier.slack_move
    fill(move, system.symbolic.size, 0.0)
    for i in range(pattern.linear_end):
        miss = _value(system, barrier.point, image, i) - program.lower[i]
        shift[i] = stiffness[i] * miss if program.lower[i] == program.upper[i] else 0.0
    for k in range(size, end):
        force_move[k] = barrier.scaling[k] * (barrier.miss[k] - barrier.centring[k])
        shift[barrier.owner[k]] += sign[k] * force_move[k]
        if barrier.owner[k] < pattern.width:
            move[barrier.owner[k]] -= sign[k] * barrier.force[k]
    for j in range(pattern.width):
        move[j] -= image[j] + program.linear[j] + shift[j]
    for i in range(pattern.width, pattern.linear_end):
        move[i] = shift[i] * program.diagonal[i]
    for i in range(pattern.linear_end, size):
        move[i] = barrier.miss[i] - barrier.centring[i]
    ldl.solve(system.symbolic, system.factor, move)

    speed = 0.0
    for k in range(size, end):
        i = barrier.owner[k]
        change = move[i] if i < pattern.width else (shift[i] - move[i]) * program.diagonal[i]
        force_move[k] += barrier.scaling[k] * sign[k] * change
        growth = force_move[k] / barrier.force[k]
        slack_move[k] = -barrier.centring[k] - barrier.slack[k] * growth
        speed = max(speed, -growth, -slack_move[k] / barrier.slack[k])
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
