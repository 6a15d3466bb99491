"""Semismooth Newton steps on the KKT conditions: the primal-dual active-set method.

From a good guess it lands on the answer, to rounding (Hintermüller, Ito and Kunisch 2002). Each
step is proximal, so dependent rows and a singular Q do no harm, and it refines the one before.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ...certificates.compiled import ROUNDING
from ...jit.compiler import inline, step
from ...jit.pointers import Pointer
from ...linalg import ldl
from ...runtime.rounding import EPS
from . import cones as soc
from . import kkt
from .kkt import RIGID, Limits, System, largest

EXACT = 64 * EPS
"""The relative residual to aim for."""
_NOISE = 4 * EPS
LAST_DELTA = 2e-16
_NEAR = 1e-3
"""From a residual this small, a cone's curvature changes too little to factorise again."""
_MOST_STEPS, _MOST_SETBACKS = 60, 4

SOLVED, LOST, STALLED = range(3)
"""LOST: the guess was not good enough. STALLED: it was, but the arithmetic is not."""


class Face(NamedTuple):
    point: ndarray
    """x, then the rows' multipliers."""
    image: ndarray
    terms: ndarray
    move: ndarray
    sides: ndarray
    """1 or -1 where an entry or a linear row is held at its upper or lower bound."""


def new_face(system: System) -> Face:
    size = len(system.program.diagonal)
    return Face._make([*np.zeros((4, size)), np.zeros(system.pattern.linear_end, np.int8)])


@inline
def _bound(system: System, i: int, side: int) -> float:
    return system.program.upper[i] if side > 0 else system.program.lower[i]


@step
def snap(system: System, face: Face) -> None:
    """Put held entries on their bounds, take the multipliers off other rows."""
    program, sides = system.program, face.sides
    for i in range(system.pattern.linear_end):
        if program.lower[i] == program.upper[i] and sides[i] == 0:
            sides[i] = 1
        if i < system.pattern.width and sides[i] != 0:
            face.point[i] = _bound(system, i, sides[i])
        elif i >= system.pattern.width and sides[i] == 0:
            face.point[i] = 0.0


@step
def revise(system: System, face: Face) -> int:
    """Hold what is violated, and release what pulls the wrong way. Returns how many changed."""
    program, sides, changes = system.program, face.sides, 0
    point, image, terms = face.point, face.image, face.terms
    for i in range(system.pattern.linear_end):
        if i < system.pattern.width:
            value, multiplier, room = point[i], -(image[i] + program.linear[i]), 0.0
            noise = EXACT * (terms[i] + abs(program.linear[i]))
        else:
            value, multiplier, room, noise = image[i], point[i], EXACT * terms[i], 0.0
        side = int(sides[i])
        if side == 0:
            side = (value > program.upper[i] + room) - (value < program.lower[i] - room)
        elif side * multiplier < -noise and program.lower[i] < program.upper[i]:
            side = 0
        changes += side != sides[i]
        sides[i] = side
    return changes


@step
def set_diagonal(system: System, sides: Pointer, delta: float, rho: float) -> None:
    for i in range(system.pattern.linear_end):
        if i < system.pattern.width:
            system.program.diagonal[i] = RIGID if sides[i] else system.program.weights[i] + rho
        else:
            system.program.diagonal[i] = -delta if sides[i] else -RIGID


@step
def residuals(system: System, cones: ndarray | None, face: Face) -> tuple[float, float, float]:
    """Set `move` to what a step must remove. The cones' part is already there.

    Returns the worst entry and the worst row, each on its own terms, and the largest of all.
    What is within rounding is dropped, so that a large term's noise does not drown a small one.
    """
    program, sides = system.program, face.sides
    image, terms, move = face.image, face.terms, face.move
    entry = row = size = 0.0
    for i in range(system.pattern.linear_end):
        miss, scale = 0.0, terms[i]
        if i < system.pattern.width and sides[i] == 0:
            miss, scale = -program.linear[i] - image[i], scale + abs(program.linear[i])
            entry = max(entry, abs(miss) / scale)
        elif i >= system.pattern.width and sides[i] != 0:
            bound = _bound(system, i, sides[i])
            miss, scale = bound - image[i], scale + abs(bound)
            row = max(row, abs(miss) / scale)
        move[i] = 0.0 if abs(miss) <= _NOISE * scale else miss
        size += abs(move[i])
    if cones is not None:
        for c in range(len(cones) - 1):
            miss, scale = largest(move, cones[c], cones[c + 1]), 0.0
            for i in range(cones[c], cones[c + 1]):
                scale = max(scale, terms[i] + abs(program.lower[i]))
                size += abs(move[i])
            row = max(row, miss / scale)
    for i in range(system.pattern.size, system.symbolic.size):
        move[i] = 0.0
    return entry, row, size


@step
def _add_move(face: Face, start: int, end: int, stuck: float) -> float:
    """A value that is vanishing becomes 0, since no other would be right on its own terms."""
    point, move, distance = face.point, face.move, 0.0
    vanishing = max(0.05 * largest(move, start, end), 1e3 * stuck)
    noise = min(vanishing, 1e-13 * max(largest(point, start, end), 1.0))
    for i in range(start, end):
        point[i], distance = point[i] + move[i], distance + abs(move[i])
        if abs(point[i]) <= noise:
            point[i] = 0.0
    return distance


@step
def _drop_residues(system: System) -> None:
    program = system.program
    for i in range(system.pattern.width, system.pattern.linear_end):
        program.lower[i] *= abs(program.lower[i]) > program.residue[i]
        program.upper[i] *= abs(program.upper[i]) > program.residue[i]


@step
def _is_resolved(system: System, face: Face) -> bool:
    """Far along a ray, the terms that cancel are so large that any point is stationary."""
    starts, force = system.pattern.starts, 1.0
    for j in range(system.pattern.width):
        if starts[j] == starts[j + 1]:
            force = max(force, abs(system.program.weights[j] * face.point[j]))
    return largest(face.terms, 0, system.pattern.width) <= 1e9 * force


@step
def finish(system: System, cones: ndarray | None, face: Face, limits: Limits) -> int:
    """Step from the guess in `face`, until it is SOLVED, LOST or STALLED."""
    pattern, program, width, size = (
        system.pattern,
        system.program,
        system.pattern.width,
        system.pattern.size,
    )
    # Rows that contradict each other send the multipliers to their miss divided by δ.
    runaway = 1e4 * max(largest(face.point, width, size), 1.0) + 1e14 * limits.precision
    delta, rho = kkt.regularisation(system, limits.precision)
    # Rows share a contradiction. One that costs each more than its precision can be proved.
    rounding = max(limits.precision, min(limits.tol, 8 * limits.precision))
    last = last_error = np.inf
    primal_move = dual_move = 0.0
    setbacks, stalls, stale, tightened = 0, 0, True, False
    for turn in range(_MOST_STEPS):
        snap(system, face)
        kkt.evaluate(system, face.point, face.image, face.terms)
        changes = revise(system, face) if turn > 0 else 0
        if cones is not None:
            soc.linearise(pattern, program, cones, face.point, face.image, face.move, delta)
        if changes > 0 or cones is not None:
            snap(system, face)
            kkt.multiply(system, face.point, face.image)
        entry, row, total = residuals(system, cones, face)
        if not (total < np.inf and largest(face.point, width, size) <= runaway):
            return LOST
        is_slow, is_stuck = total > 0.1 * last, total > 0.5 * last
        if changes == 0 and turn > 0:
            # What a smaller δ does not remove, the rounding of the data has put there.
            allowed = max(rounding, ROUNDING) if is_stuck and tightened else EXACT
            if stalls > 1:
                allowed = max(limits.tol, rounding)
            if row <= allowed and entry <= min(allowed, ROUNDING):
                return SOLVED if _is_resolved(system, face) else LOST
            tightened = is_slow and delta > LAST_DELTA and delta * dual_move > 0.1 * total
            loosened = is_slow and rho > LAST_DELTA and rho * primal_move > 0.1 * total
            delta, rho = delta / (100 if tightened else 1), rho / (100 if loosened else 1)
            stale = tightened or loosened
            stalls += total > 0.8 * last and max(entry, row) > 0.8 * last_error and not stale
        if changes > 0 or (cones is not None and (is_slow or last > _NEAR)):
            stale, setbacks = True, setbacks + (changes > 0 or (is_stuck and total > _NEAR))
        if stalls > 3:
            return STALLED
        if setbacks > _MOST_SETBACKS or (stale and not kkt.spend(limits)):
            return LOST
        if stale:
            set_diagonal(system, face.sides, delta, rho)
            kkt.factorise(system)
        stuck = total if is_stuck and total < 1e-9 else 0.0
        if stuck:
            _drop_residues(system)
        ldl.solve(system.symbolic, system.factor, face.move)
        primal_move, dual_move = (
            _add_move(face, 0, width, stuck),
            _add_move(face, width, size, stuck),
        )
        last, last_error, stale = total, max(entry, row), False
    return STALLED
