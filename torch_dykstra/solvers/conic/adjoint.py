"""The KKT system at an answer, from (g, h) to (v, μ), by refinement of its regularised factor."""

import numpy as np
from numpy import ndarray

from ...certificates.tolerances import EXACT
from ...jit.compiler import inline, kernel, step
from ...jit.pointers import Pointer, samples
from ...jit.tasks import claim
from . import kkt, moreau, scaling, workspace
from .cones import cone_at
from .elementwise import copy, fill, largest
from .kkt import LEAST_REGULARISATION, REGULARISATION_CUT, Regularisation, System
from .layout import Layout
from .program import Iterate, Program, Programs, evaluate, multiply, sample_of
from .workspace import Work

_USUAL_FACTORISATIONS = 2
"""Of one sample, for the thread queue."""
_MOST_REFINEMENTS = 40
"""Most samples need two or three. The rest is for cutting the regularisation, step by step."""
_SLOW, _STALLED = 0.1, 0.8
"""The part of the error that a refinement leaves."""
_RELATIVE_ERROR, _ABSOLUTE_ERROR = 1e-10, 1e-5
"""A sample beyond either goes to the next solver. Huge terms may meet the first on their own."""


def solve(
    layout: Layout, programs: Programs, points: ndarray, activity: ndarray, goals: ndarray
) -> tuple[ndarray, ndarray]:
    """Each answer's (v, μ), and whether it could not be found. `goals` has each (g, h)."""
    count = len(goals)
    workspace.check_shapes(layout.pattern, programs, count)
    unsolved = np.empty(count, bool)
    moves = goals.copy()
    arguments = programs, points, activity, moves, unsolved
    workspace.run(_adjoint, layout, count, _USUAL_FACTORISATIONS, *arguments)
    return moves, unsolved


@kernel
def _adjoint(
    queue: ndarray,
    work: Work,
    cones: ndarray | None,
    programs: Programs,
    points: ndarray,
    activity: ndarray,
    vectors: ndarray,
    unsolved: ndarray,
) -> None:
    """It overwrites each of the `vectors` with its solution."""
    program = work.system.program
    iterate = work.iterate
    # No interior-point step is taken, so the barrier's vectors are free.
    answer = work.barrier.point
    goal = work.barrier.move
    cone_diagonal = work.barrier.by_owner
    sizes = work.units.primal
    for b in claim(queue):
        sample = sample_of(programs, points, b)
        vector = samples(vectors)[b]
        scaling.load(program, cones, work.units, sample, answer, iterate.image)
        copy(samples(activity)[b], iterate.activity, program.pattern.linear_end)
        if cones is not None:
            _linearise_cones(work.system, cones, iterate, sample.z, cone_diagonal)
        _scale_goal(program, iterate.activity, vector, goal, sizes)
        unsolved[b] = not _refine(work.system, cones, iterate, goal, cone_diagonal)
        for i in range(program.pattern.size):
            vector[i] = iterate.point[i] * sizes[program.pattern.components[i]] * _unit(program, i)


@inline
def _unit(program: Program, i: int) -> float:
    """Of a point's entry. That of its image is the inverse, times a factor for each component."""
    return program.unit[i] if i < program.pattern.width else program.dual_unit[i]


@step
def _linearise_cones(
    system: System, cones: ndarray, iterate: Iterate, answer: Pointer, diagonal: Pointer
) -> None:
    """At the answer, which is unscaled. `diagonal` gets the system's, with no regularisation."""
    program = system.program
    for i in range(program.pattern.size):
        iterate.point[i] = answer[i] / _unit(program, i)
    multiply(program, iterate.point, iterate.image)
    moreau.linearise(system, cones, iterate, 0.0)
    copy(system.diagonal, diagonal, program.pattern.size)


@step
def _scale_goal(
    program: Program, activity: Pointer, given: Pointer, goal: Pointer, sizes: Pointer
) -> None:
    """Keep the part that matters on the active set, and divide each component by its size."""
    pattern = program.pattern
    fill(sizes, pattern.component_count, 0.0)
    for i in range(pattern.size):
        if i < pattern.width:
            goal[i] = given[i] / program.dual_unit[i] if activity[i] == 0 else 0.0
        else:
            is_active = i >= pattern.linear_end or activity[i] != 0
            goal[i] = given[i] / program.unit[i] if is_active else 0.0
        sizes[pattern.components[i]] += abs(goal[i])
    for i in range(pattern.size):
        if goal[i] != 0:
            goal[i] /= sizes[pattern.components[i]]


@step
def _refine(
    system: System, cones: ndarray | None, iterate: Iterate, goal: Pointer, cone_diagonal: Pointer
) -> bool:
    """Whether the iterate's point was brought to the solution."""
    program = system.program
    width = program.pattern.width
    dimension = system.analysis.dimension
    for vector in (iterate.point, iterate.image, iterate.terms):
        fill(vector, dimension, 0.0)
    regularisation = kkt.first_regularisation(program, 0.0)
    _regularise(system, iterate, cone_diagonal, regularisation)
    last_error = np.inf
    for _ in range(_MOST_REFINEMENTS):
        _update_residual(system, cones, iterate, goal, cone_diagonal)
        dual = largest(iterate.move, 0, width)
        primal = largest(iterate.move, width, dimension)
        error = max(
            dual / (1 + largest(iterate.terms, 0, width)),
            primal / (1 + largest(iterate.terms, width, dimension)),
        )
        if error <= EXACT:
            break

        delta, rho = regularisation
        if error > _SLOW * last_error and (rho if dual > primal else delta) > LEAST_REGULARISATION:
            if dual > primal:
                regularisation = Regularisation(delta, rho / REGULARISATION_CUT)
            else:
                regularisation = Regularisation(delta / REGULARISATION_CUT, rho)
            _regularise(system, iterate, cone_diagonal, regularisation)
        elif error > _STALLED * last_error:
            break

        kkt.solve_expanded(system, iterate.move)
        for i in range(dimension):
            iterate.point[i] += iterate.move[i] if kkt.can_move(system, i) else 0.0
        evaluate(program, iterate)
        last_error = error
    return error <= _RELATIVE_ERROR and max(dual, primal) <= _ABSOLUTE_ERROR


@step
def _regularise(
    system: System, iterate: Iterate, cone_diagonal: Pointer, regularisation: Regularisation
) -> None:
    """And factorise."""
    pattern = system.program.pattern
    kkt.set_active(system, iterate.activity, regularisation)
    for i in range(pattern.linear_end, pattern.size):
        system.diagonal[i] = cone_diagonal[i] - regularisation.delta
    kkt.factorise(system)


@inline
def _update_residual(
    system: System, cones: ndarray | None, iterate: Iterate, goal: Pointer, cone_diagonal: Pointer
) -> None:
    """Of the system with no regularisation, into `move`."""
    for i in range(system.program.pattern.size):
        iterate.move[i] = goal[i] - iterate.image[i] if kkt.can_move(system, i) else 0.0
    if cones is not None:
        for number in range(len(cones) - 1):
            cone = cone_at(cones, number)
            kkt.subtract_cone(system, cone, cone_diagonal, iterate.point, iterate.move)
