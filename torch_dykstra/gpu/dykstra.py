"""The textbook cycle, over at most one box and a few rows that are visited one at a time."""

from ..linalg.maps import EQUALITIES, SUM
from ..model.problem import Problem
from ..model.solution import Settings
from ..solvers.dykstra import Cycled, Request
from ..solvers.dykstra.thresholds import PROOF_CYCLE
from . import polyhedra
from .kernels import active_set
from .kernels import dykstra as kernel


def applies(problem: Problem, settings: Settings, request: Request) -> bool:
    options = request.options
    if request.wants_history or settings.start is not None:
        return False
    is_textbook = (options.method, options.stop, options.beta) == ("dykstra", "increments", 1)
    if not is_textbook or options.order or options.gradient == "unrolled":
        return False
    if not problem.is_dense_polyhedron() or len(problem.bounds) > 1:
        return False
    # A simplex, and several equalities, are each projected on in one visit.
    maps = [each.map for each in problem.rows]
    if any(m.pattern == SUM or (m.pattern == EQUALITIES and m.height > 1) for m in maps):
        return False
    return active_set.fits(sum(problem.sizes()), problem.z.shape[1:].numel())


def solve(problem: Problem, settings: Settings, request: Request) -> Cycled:
    z, polyhedron, budget = (
        problem.z.flatten(1),
        polyhedra.polyhedron_of(problem),
        request.options.max_cycles,
    )
    box = [each.owner for each in problem.limits()]
    box_at = sum(each.map.height for each in problem.rows if box and each.owner < box[0])
    # Emptiness does not depend on the method, so the exact kernel gives the proof.
    verdict = None
    if settings.tol or budget >= PROOF_CYCLE:
        exact = settings._replace(tol=1e-9, max_cycles=1000)
        verdict = polyhedra.project(z, polyhedron, exact).status
    tolerances, proof = (
        (settings.tol, settings.slack),
        min(PROOF_CYCLE, budget) if settings.tol else budget,
    )
    answer, increment = kernel.project(z, polyhedron, box_at, verdict, tolerances, (budget, proof))
    return Cycled(
        polyhedra.as_solution(answer, problem), [increment.view(problem.z.shape)] * len(box)
    )
