"""Second tries, which the two methods that take any problem share."""

from collections.abc import Callable
from typing import Any, TypeAlias

from torch import Tensor

from ..certificates.presolve import without_residues
from ..linalg.samples import any_on_host
from ..model.mirror import feasibility_of
from ..model.problem import Problem
from ..model.solution import Settings, Solution, picked, redone
from ..model.standard_form import StandardForm, stack
from ..runtime.backends import any_set
from ..status import Status, is_answer
from .protocol import Solve

FormOf: TypeAlias = Callable[[Problem], StandardForm]
Method: TypeAlias = Callable[[Problem, Settings, FormOf], Solution]
"""It solves the standard form that its last argument makes of any samples of the problem."""


def solve_with_retries(
    method: Method, project: Solve, problem: Problem, settings: Settings
) -> Solution:
    """By `method`, again without residues, and then with `project` to see if the sets meet.

    A *residue* is a row's bound that a cancellation left just off 0: see `is_residue`.
    """
    found = method(problem, settings, stack)
    if not any_set(found.status):
        return found
    cold = settings._replace(start=None)
    found = _retried_without_residues(method, problem, cold, found)
    # The search for a point projects 0, and may come here, so it must not start another.
    is_feasibility_problem = problem.plain and not any_on_host(problem.z != 0)
    return found if is_feasibility_problem else checked_for_a_point(project, problem, cold, found)


def revised(
    found: Solution,
    is_doubted: Tensor,
    problem: Problem,
    revise: Callable[[Problem, Solution], Solution],
) -> Solution:
    """`found`, with what `revise` makes of the doubted samples and of their first answers."""

    def again(some: Problem, samples: Any) -> Solution:
        return revise(some, Solution._make(picked(found, samples)))

    return redone(found, is_doubted, problem, again)


def _retried_without_residues(
    method: Method, problem: Problem, settings: Settings, found: Solution
) -> Solution:
    def revise(some: Problem, first: Solution) -> Solution:
        second = method(some, settings, lambda each: without_residues(stack(each))[0])
        is_worse = is_answer(first.status) & (second.status == Status.MAX_CYCLES)
        return second.unless(is_worse, first)

    _, has_residue = without_residues(stack(problem))
    return revised(found, has_residue & (found.status != Status.CONVERGED), problem, revise)


def checked_for_a_point(
    project: Solve, problem: Problem, settings: Settings, found: Solution
) -> Solution:
    """A ray proves nothing about empty sets, and a distant z can drown the proof that they are.

    Where no point is found, the status becomes that of the search for one.
    """

    def revise(some: Problem, first: Solution) -> Solution:
        search = project(feasibility_of(some), settings).status
        return first._replace(status=first.status.where(is_answer(search), search))

    is_doubted = (found.status == Status.MAX_CYCLES) | (found.status == Status.UNBOUNDED)
    return revised(found, is_doubted, problem, revise)
