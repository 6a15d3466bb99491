"""Feeding an iterate to the acceptance test."""

from numpy import ndarray

from ...certificates.compiled import cone_holds, is_resolved, is_stationary, row_holds
from ...jit.compiler import inline, step
from .cones import Cone, cone_at
from .elementwise import largest
from .program import Iterate, Program, is_separable


@step
def is_optimal(program: Program, cones: ndarray | None, iterate: Iterate, tol: float) -> bool:
    """The iterate has been evaluated, and its cones linearised."""
    pattern = program.pattern
    holds = _is_resolved(program, iterate)
    for j in range(pattern.width):
        holds &= _entry_holds(program, iterate, j)
    for i in range(pattern.width, pattern.linear_end):
        value = iterate.image[i]
        multiplier = iterate.point[i]
        terms = iterate.terms[i]
        holds &= row_holds(value, program.lower[i], program.upper[i], multiplier, terms, tol)
    if cones is not None:
        for number in range(len(cones) - 1):
            cone = cone_at(cones, number)
            terms = cone_terms(program, iterate, cone)
            for i in range(cone.start, cone.end):
                holds &= cone_holds(iterate.move[i], terms, tol)
    return holds


@step
def cone_terms(program: Program, iterate: Iterate, cone: Cone) -> float:
    terms = 0.0
    for i in range(cone.start, cone.end):
        terms = max(terms, iterate.terms[i] + abs(program.lower[i]))
    return terms


@inline
def _entry_holds(program: Program, iterate: Iterate, j: int) -> bool:
    x = iterate.point[j]
    gradient = iterate.image[j] + program.linear[j]
    if x == (program.lower[j] if gradient > 0 else program.upper[j]):
        gradient *= 0  # The bound carries it, unless it is not finite.
    terms = iterate.terms[j] + abs(program.linear[j])
    # Q may be singular, so the size of x excuses nothing.
    return program.lower[j] <= x <= program.upper[j] and is_stationary(gradient, x, terms, 0.0)


@inline
def _is_resolved(program: Program, iterate: Iterate) -> bool:
    gradient = 1.0  # The scaling brings it near 1. Only a separable term surely adds to it.
    for j in range(program.pattern.width):
        if is_separable(program.pattern, j):
            gradient = max(gradient, abs(program.weights[j] * iterate.point[j]))
    return is_resolved(largest(iterate.terms, 0, program.pattern.width), gradient)
