"""The sets whose projection is a fixed list of operations."""

from ..model.problem import Interval, Problem
from ..solvers.rate_limits import reference
from .arithmetic import Arithmetic
from .certificates import Bounds, is_crossed
from .operations import any_in_sample, is_finite
from .outcome import Outcome, status_of, without_cycles
from .polyhedron import filled

CLOSED_FORMS = ("Ball", "L1Ball", "SecondOrderCone")


def box(problem: Problem) -> Outcome:
    """A clamp rounds nothing, so it needs no wider dtype."""
    z = problem.z
    lower, upper = filled(Interval(None, None), z)
    for bounds in problem.bounds:
        own = filled(Interval(*[t if t is None else t.to(z.dtype) for t in bounds]), z)
        lower = lower.maximum(own.lower)
        upper = upper.minimum(own.upper)
    x = z.maximum(lower).minimum(upper)  # The old exporter would write `clamp` with casts.
    is_spoilt = any_in_sample(~is_finite(z) | lower.isnan() | upper.isnan(), problem)
    is_empty = any_in_sample(is_crossed(Bounds(lower, upper)), problem)
    return without_cycles(x, status_of(is_empty, is_empty, is_spoilt))


def closed_form(problem: Problem) -> Outcome:
    z = problem.z
    convex = problem.curved[0].set.module()
    x = convex.project(z)
    radius = getattr(convex, "radius", z.new_zeros(()))
    is_spoilt = any_in_sample(~(is_finite(z) & is_finite(x)), problem)
    is_empty = any_in_sample(radius.unsqueeze(-1) < 0, problem)
    return without_cycles(x, status_of(is_spoilt, is_empty, is_spoilt))


def rate_limits(problem: Problem, arithmetic: Arithmetic) -> Outcome:
    """The dynamic programme in torch operations, with its own statuses, unrolled over time."""
    z = problem.z
    limits = reference.Limits.of(problem)
    x, _, status = reference.project_with(z, limits, arithmetic.slack, arithmetic.far)
    status = status.reshape_as(z[..., 0, 0])  # A lone plan got an axis from the tolerances.
    if problem.axes > 2:
        status = status.flatten(z.ndim - problem.axes).amax(-1)
    return without_cycles(x, status)
