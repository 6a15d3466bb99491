"""Rays that prove that a program has no answer (Farkas), read from the steps of a proximal method.

Such steps tend to a ray of multipliers if the set is empty, and to a ray of falling cost if the
objective has no lower bound (Banjac et al. 2019). A step that is roughly such a ray is projected
onto the equations that it nearly meets, and the certificate then judges it.

The ray is kept as an iterate's point. The search overwrites the system's factor.
"""

import math

import numpy as np
from numpy import ndarray

from ...certificates.compiled import cancels, cone_recedes, proves_empty, proves_unbounded, recedes
from ...certificates.tolerances import LEAST_GAP, ROUNDING
from ...jit.compiler import compact
from ...jit.pointers import Pointer
from . import kkt
from .cones import Eigenvalues, cone_at, tail_norm
from .elementwise import largest
from .kkt import RIGID, Regularisation, System
from .program import Iterate, Program, bound_towards, evaluate, multiply

_ROUGH = 1e-5
"""In place of the certificate's rounding, to tell whether a step is worth projecting."""
_STEP_NOISE, _RAY_NOISE = 1e-7, 1e-14
"""Entries this far below the largest are dropped: from a step, and from a projected ray."""
_FOR_MULTIPLIERS = Regularisation(delta=1e-12, rho=1.0)
_FOR_DIRECTIONS = Regularisation(delta=1e-8, rho=1e-8)
"""The part that is projected must be far cheaper to move than its equations are to break."""
_REFINEMENTS = 3
"""Each gains the digits that the regularisation lets through."""


@compact
def is_empty(
    system: System, cones: ndarray | None, ray: Iterate, x: Pointer, move: Pointer, precision: float
) -> bool:
    """Whether a step's multipliers prove a contradiction beyond the data's `precision`."""
    program = system.program
    width = program.pattern.width
    margin = max(precision, LEAST_GAP)
    _take_part(system, move, width, program.pattern.size, _STEP_NOISE, ray.point)
    if not _contradicts(program, cones, ray, x, _ROUGH, margin):
        return False
    for j in range(width):
        has_bound = math.isfinite(bound_towards(program, j, -ray.image[j]))
        ray.activity[j] = has_bound and not cancels(ray.image[j], ray.terms[j], _ROUGH)
    for i in range(width, program.pattern.linear_end):
        ray.activity[i] = ray.point[i] != 0
    _project(system, cones, ray, width, program.pattern.size, _FOR_MULTIPLIERS)
    return _contradicts(program, cones, ray, x, ROUNDING, margin)


@compact
def is_unbounded(system: System, cones: ndarray | None, ray: Iterate, move: Pointer) -> bool:
    """Whether the cost falls along a step's x, with no curvature or constraint to stop it."""
    program = system.program
    width = program.pattern.width
    _take_part(system, move, 0, width, _STEP_NOISE, ray.point)
    if not _descends(program, cones, ray, _ROUGH):
        return False
    for j in range(width):
        ray.activity[j] = ray.point[j] == 0
    for i in range(width, program.pattern.linear_end):
        ray.activity[i] = cancels(ray.image[i], ray.terms[i], _ROUGH)
    _project(system, cones, ray, 0, width, _FOR_DIRECTIONS)
    return _descends(program, cones, ray, ROUNDING)


@compact
def _take_part(
    system: System, vector: Pointer, start: int, end: int, noise: float, part: Pointer
) -> None:
    least = noise * largest(vector, start, end)
    for i in range(system.program.pattern.size):
        part[i] = vector[i] if start <= i < end and abs(vector[i]) > least else 0.0


@compact
def _project(
    system: System,
    cones: ndarray | None,
    ray: Iterate,
    start: int,
    end: int,
    regularisation: Regularisation,
) -> None:
    """Move the ray's part from `start` to `end` until its image is 0 on its active set."""
    kkt.set_active(system, ray.activity, regularisation)
    if cones is not None:
        for number in range(len(cones) - 1):
            cone = cone_at(cones, number)
            eigenvalue = 0.0 if ray.point[cone.start] != 0 else RIGID
            block = Eigenvalues(eigenvalue, eigenvalue, eigenvalue)
            kkt.set_cone(system, cone, ray.point, block, regularisation.delta)
    kkt.factorise(system)
    for _ in range(_REFINEMENTS):
        for i in range(system.program.pattern.size):
            ray.move[i] = ray.image[i] if kkt.can_move(system, i) else 0.0
        kkt.solve(system, ray.move)
        for i in range(start, end):
            ray.point[i] -= ray.move[i]
        _take_part(system, ray.point, start, end, _RAY_NOISE, ray.point)
        multiply(system.program, ray.point, ray.image)


@compact
def _make_admissible(program: Program, cones: ndarray | None, y: Pointer) -> None:
    """No multiplier may name an infinite bound, and a cone's must be in its polar."""
    for i in range(program.pattern.width, program.pattern.linear_end):
        y[i] *= math.isfinite(bound_towards(program, i, y[i]))
    if cones is not None:
        for number in range(len(cones) - 1):
            cone = cone_at(cones, number)
            y[cone.start] = min(y[cone.start], -tail_norm(y, cone))


@compact
def _contradicts(
    program: Program,
    cones: ndarray | None,
    ray: Iterate,
    x: Pointer,
    rounding: float,
    margin: float,
) -> bool:
    """Whether the least of yᵀA x' over the box exceeds the most that the rows' bounds allow."""
    pattern = program.pattern
    y = ray.point
    _make_admissible(program, cones, y)
    evaluate(program, ray)
    gap = terms = 0.0
    for j in range(pattern.width):
        best = x[j]
        if not cancels(ray.image[j], ray.terms[j], rounding):
            best = bound_towards(program, j, -ray.image[j])
            # A bound that takes up the rest is rounded too, and counts twice, as a row does.
            terms += 2 * abs(ray.image[j] * best)
        gap += ray.image[j] * best
        terms += ray.terms[j] * abs(best)
    for i in range(pattern.width, pattern.size):
        if y[i] != 0:
            bound = bound_towards(program, i, y[i]) if i < pattern.linear_end else program.lower[i]
            term = y[i] * bound
            gap -= term if abs(bound) > program.residue[i] else abs(term)  # A residue is no proof.
            terms += abs(term)
    return gap < np.inf and proves_empty(gap, terms, margin)


@compact
def _descends(program: Program, cones: ndarray | None, ray: Iterate, rounding: float) -> bool:
    pattern = program.pattern
    evaluate(program, ray)
    is_free = True
    slope = terms = 0.0
    for j in range(pattern.width):
        is_free &= recedes(ray.point[j], program.lower[j], program.upper[j], 0.0, rounding)
        is_free &= cancels(ray.image[j], ray.terms[j], rounding)
        slope += program.linear[j] * ray.point[j]
        terms += abs(program.linear[j] * ray.point[j])
    for i in range(pattern.width, pattern.linear_end):
        is_free &= recedes(ray.image[i], program.lower[i], program.upper[i], ray.terms[i], rounding)
    if cones is not None:
        for number in range(len(cones) - 1):
            cone = cone_at(cones, number)
            norm = tail_norm(ray.image, cone)
            cone_terms = largest(ray.terms, cone.start, cone.end)
            is_free &= cone_recedes(ray.image[cone.start], norm, cone_terms, rounding)
    return is_free and proves_unbounded(slope, terms)
