"""Proofs that a program has no answer (Farkas), read from the steps of a proximal method.

Such steps tend to a ray of multipliers if the set is empty, and to a ray of falling cost if the
objective has no lower bound (Banjac et al. 2019). A step that is roughly such a ray is projected
onto the equations that it nearly meets, and must then meet them to rounding.

Each function leaves the ray in `face.point`, and overwrites the factors.
"""

import math

from numpy import ndarray

from ...certificates.compiled import ROUNDING
from ...jit.compiler import step
from ...jit.pointers import Pointer
from ...linalg import ldl
from . import kkt
from .cones import set_block, tail_dot
from .kkt import RIGID, System, largest
from .semismooth import Face, set_diagonal

_ROUGH = 1e-5


@step
def proves_empty(
    system: System, cones: ndarray | None, face: Face, x: Pointer, move: Pointer, precision: float
) -> bool:
    """Whether the constraints miss each other by more than `precision` of their own terms."""
    width, size = system.pattern.width, system.pattern.size
    _take(system, move, width, size, 1e-7, face.point)
    if _gap(system, cones, face, x, _ROUGH) <= precision:
        return False
    for i in range(system.pattern.linear_end):
        carried = abs(face.image[i]) > _ROUGH * face.terms[i]
        carried &= math.isfinite(_limit(system, i, -face.image[i]))
        face.sides[i] = carried if i < width else face.point[i] != 0
    _project(system, cones, face, width, size, 1.0)
    return _gap(system, cones, face, x, ROUNDING) > precision


@step
def proves_unbounded(system: System, cones: ndarray | None, face: Face, move: Pointer) -> bool:
    """Whether the cost falls along a ray, with no curvature or constraint to stop it."""
    width = system.pattern.width
    _take(system, move, 0, width, 1e-7, face.point)
    if not _descends(system, cones, face, _ROUGH):
        return False
    for i in range(system.pattern.linear_end):
        grazes = abs(face.image[i]) <= _ROUGH * face.terms[i]
        face.sides[i] = face.point[i] == 0 if i < width else grazes
    _project(system, cones, face, 0, width, 1e-8)
    return _descends(system, cones, face, ROUNDING)


@step
def _limit(system: System, i: int, direction: float) -> float:
    is_upper = direction > 0 and i < system.pattern.linear_end
    return system.program.upper[i] if is_upper else system.program.lower[i]


@step
def _take(system: System, move: Pointer, start: int, end: int, least: float, ray: Pointer) -> None:
    """Part of a step, without its small entries."""
    noise = least * largest(move, start, end)
    for i in range(system.symbolic.size):
        ray[i] = move[i] if start <= i < end and abs(move[i]) > noise else 0.0


@step
def _project(
    system: System, cones: ndarray | None, face: Face, start: int, end: int, rho: float
) -> None:
    """Move the ray's part from `start` to `end` until its image is 0 on the face."""
    ray, move, diagonal = face.point, face.move, system.program.diagonal
    set_diagonal(system, face.sides, 1e-12 / math.sqrt(rho), rho)
    if cones is not None:
        for c in range(len(cones) - 1):
            give = 0.0 if ray[cones[c]] != 0 else RIGID
            block = (cones[c], cones[c + 1], ray, (give, give, give), 1e-12)
            set_block(system.pattern, system.program, c, *block)
    kkt.factorise(system)
    for _ in range(3):
        for i in range(system.symbolic.size):
            move[i] = face.image[i] if abs(diagonal[i]) < RIGID else 0.0
        ldl.solve(system.symbolic, system.factor, move)
        for i in range(start, end):
            ray[i] -= move[i]
        _take(system, ray, start, end, 1e-14, ray)
        kkt.multiply(system, ray, face.image)


@step
def _gap(system: System, cones: ndarray | None, face: Face, x: Pointer, rounding: float) -> float:
    """By how much of their own terms the constraints, summed by the ray, contradict each other."""
    width, ray, image, terms = system.pattern.width, face.point, face.image, face.terms
    for i in range(width, system.pattern.linear_end):
        ray[i] *= math.isfinite(_limit(system, i, ray[i]))
    if cones is not None:
        for c in range(len(cones) - 1):
            start = cones[c]
            ray[start] = min(ray[start], -math.sqrt(tail_dot(ray, ray, start, cones[c + 1])))
    kkt.evaluate(system, ray, image, terms)
    gap = scale = 0.0
    for i in range(system.pattern.size):
        if i < width:
            cancels = abs(image[i]) <= rounding * terms[i]
            best = x[i] if cancels else _limit(system, i, -image[i])
            gap, scale = gap + image[i] * best, scale + terms[i] * abs(best)
            # A bound that takes up the rest is rounded too, and counts twice, as a row does.
            scale += 0.0 if cancels else 2 * abs(image[i] * best)
        elif ray[i] != 0:
            bound = _limit(system, i, ray[i])
            term = ray[i] * bound if abs(bound) > system.program.residue[i] else abs(ray[i] * bound)
            gap, scale = gap - term, scale + abs(term)
    return gap / scale if gap > 0 else 0.0


@step
def _descends(system: System, cones: ndarray | None, face: Face, rounding: float) -> bool:
    width, linear = system.pattern.width, system.program.linear
    ray, image, terms = face.point, face.image, face.terms
    kkt.evaluate(system, ray, image, terms)
    slope = scale = 0.0
    for i in range(system.pattern.linear_end):
        speed, noise = (ray[i], 0.0) if i < width else (image[i], rounding * terms[i])
        if abs(speed) > noise and math.isfinite(_limit(system, i, speed)):
            return False
        if i < width:
            if abs(image[i]) > rounding * terms[i]:
                return False
            slope, scale = slope + linear[i] * speed, scale + abs(linear[i] * speed)
    if cones is not None:
        for c in range(len(cones) - 1):
            start, end = cones[c], cones[c + 1]
            outside = math.sqrt(tail_dot(image, image, start, end)) - image[start]
            if outside > rounding * largest(terms, start, end):
                return False
    return slope < -1e-9 * scale
