"""Amplitude and rate limits alone."""

import math

import torch
from torch import Tensor

from ..linalg.samples import per_sample, widen
from ..model.problem import Problem
from ..model.solution import ActiveSet, Adjoint, Settings, Solution
from ..runtime.backends import constant
from ..solvers.rate_limits import reference
from ..status import Status
from .kernels import adjoints, rate_limits


def applies(problem: Problem) -> bool:
    is_short = problem.rates is None or problem.z.shape[-2] <= rate_limits.MOST_STEPS
    return reference.applies(problem) and is_short


def solve(problem: Problem, settings: Settings) -> Solution:
    z = problem.z
    *given, previous = reference.Limits.of(problem)
    limits = tuple(
        _plans(problem, constant(far, z.device) if limit is None else limit)
        for limit, far in zip(given, (-math.inf, math.inf, math.inf, math.inf), strict=True)
    )
    if previous is not None:
        previous = _plans(problem, torch.atleast_1d(previous).unsqueeze(-2))
    plans = _plans(problem, z)
    x, active_limits, status = rate_limits.project(plans, limits, previous, settings)
    status = status.view(len(z), -1).amax(1) if len(plans) > len(z) else status
    # One actuator's NaN spoils its whole sample, which other programs have written.
    is_spoilt = widen(status == Status.NOT_FINITE.value, z)
    x = x.view(z.shape).masked_fill_(is_spoilt, math.nan)
    active_limits = active_limits.view(z.shape).masked_fill_(is_spoilt, 0)
    return reference.solution(z, x, active_limits, status, failures=False)


def adjoint(problem: Problem, active: ActiveSet, g: Tensor, h: Tensor | None) -> Adjoint:
    v = adjoints.of_plans(_plans(problem, g), _plans(problem, active.active_limits))
    return Adjoint(v.view(g.shape), g.new_empty(len(g), 0))


def _plans(problem: Problem, tensor: Tensor) -> Tensor:
    """As (plans, steps, actuators). Without a rate limit, a plan has one step."""
    shape = problem.z.shape
    if problem.rates is None:
        plans = per_sample(tensor, shape[:-1], 1).unsqueeze(1)
        return plans.expand(shape[:-1].numel(), 1, shape[-1])
    return per_sample(tensor, shape[:-2], 2).expand(shape[:-2].numel(), *shape[-2:])
