"""The textbook cycle, over at most one box and a few rows that are visited one at a time."""

from ..linalg.maps import EQUALITIES, SUM
from ..model.problem import Problem
from ..model.solution import Settings
from ..solvers.dykstra import Cycled, Request
from ..solvers.dykstra.thresholds import PROOF_BUDGET, PROOF_CYCLE, PROOF_TOL
from . import polyhedra
from .kernels import active_set, dykstra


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
    z = problem.z.flatten(1)
    polyhedron = polyhedra.polyhedron_of(problem)
    budget = request.options.max_cycles
    boxes = [each.owner for each in problem.limits()]
    box_at = sum(each.map.height for each in problem.rows if boxes and each.owner < boxes[0])
    proof_at = min(PROOF_CYCLE, budget) if settings.tol else budget
    schedule = dykstra.Schedule(box_at, budget, proof_at)
    exact_status = None
    # With tol=0 the caller wants a fixed amount of work, so a short run seeks no proof.
    if settings.tol or budget >= PROOF_CYCLE:
        exact = settings._replace(tol=PROOF_TOL, max_cycles=PROOF_BUDGET)
        exact_status = polyhedra.project(z, polyhedron, exact).status
    answer, increment = dykstra.project(z, polyhedron, schedule, exact_status, settings)
    increments = [increment.view(problem.z.shape)] * len(boxes)
    return Cycled(polyhedra.as_solution(answer, problem), increments)
