"""The compiled programme as a row of the table."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...certificates.overflow import narrow
from ...jit import threads
from ...linalg.samples import per_sample
from ...model.problem import Problem
from ...model.solution import Settings
from ...runtime.backends import uses_kernels
from ...runtime.storage import array
from ...status import Status
from ..compiled import Active, Compiled, Found, Pulled
from ..protocol import Solver
from . import kernel, reference
from .reference import HUGE

_NUMPY_DTYPES = {torch.float32: np.float32, torch.float64: np.float64}
_CONSTANTS: dict[tuple[float, torch.dtype], ndarray] = {
    (value, dtype): np.full((1, 1, 1), value, _NUMPY_DTYPES[dtype])
    for value in (-math.inf, 0.0, math.inf)
    for dtype in _NUMPY_DTYPES
}


def applies(problem: Problem) -> bool:
    return reference.applies(problem) and uses_kernels(problem.z)


class Data(NamedTuple):
    limits: tuple[ndarray, ...]
    """The bounds, the rates and the previous command, as `(plans, steps, actuators)`."""
    has_previous: bool
    problem: Problem
    settings: Settings


class RateLimits(Compiled[Data]):
    """Without rate limits, a plan has one step."""

    takes_float32 = True

    def __init__(self, problem: Problem) -> None:
        z = problem.z
        self.rank = 1 if problem.rates is None else 2
        self.plan = (1, z.shape[-1]) if problem.rates is None else tuple(z.shape[-2:])
        self.dtype = z.dtype
        steps, width = self.plan
        self.seconds, self.adjoint_seconds = _seconds(steps, width * z.element_size())

    def load(self, problem: Problem, settings: Settings) -> Data:
        lower, upper = problem.box() if problem.bounds else (None, None)
        rise, fall, previous = problem.rates or (None, None, None)
        rises = self._limit(rise, math.inf, problem, 2)
        limits = (
            self._limit(lower, -math.inf, problem, self.rank),
            self._limit(upper, math.inf, problem, self.rank),
            rises,
            rises if fall is rise else self._limit(fall, math.inf, problem, 2),
            self._limit(previous, 0.0, problem, 1),
        )
        return Data(limits, previous is not None, problem, settings)

    def _limit(self, tensor: Tensor | None, default: float, problem: Problem, rank: int) -> ndarray:
        """`rank` is how many axes it has within a plan."""
        if tensor is None:
            return _CONSTANTS[default, self.dtype]
        shape = tensor.shape
        if not shape and abs(number := tensor.item()) < HUGE:
            return np.array(number, _NUMPY_DTYPES[self.dtype], ndmin=3)
        if len(shape) > rank:
            batch = problem.z.shape[: -self.rank]
            if shape[:-rank] != batch or not tensor.is_contiguous():  # It may be broadcast.
                tensor = per_sample(tensor, batch, rank)
                shape = tensor.shape
        values = array(tensor if tensor.dtype == self.dtype else tensor.to(self.dtype))
        plans = math.prod(shape[:-rank]) if len(shape) > rank else 1
        return values.ravel().reshape(plans, -1, shape[-1] if shape else 1)

    def project(self, z: ndarray, data: Data, x: ndarray) -> Found:
        limits, has_previous, problem, settings = data
        count = len(z)
        active = np.empty(z.shape, np.int8)
        plans, answers, activity = self._as_plans(z, x, active)
        status = np.empty(len(plans), np.int64)
        given = (plans, *limits, has_previous, settings.slack, settings.precision)
        threads.run(kernel.project, len(plans), self.seconds, *given, answers, activity, status)
        has_failed = np.count_nonzero(status)
        if len(plans) != count:  # The worst of a sample's plans stands.
            status = status.reshape(count, -1).max(1)
        found = Found(np.empty((count, 0)), np.empty((count, 0), np.int8), active, status)
        return _after_failure(z, problem, settings, x, found) if has_failed else found

    def _as_plans(self, *alike: ndarray) -> Sequence[ndarray]:
        if alike[0].shape[1:] == self.plan:
            return alike
        return [each.reshape(-1, *self.plan) for each in alike]

    def pull_back(
        self, problem: Problem, active: Active, g: ndarray, h: ndarray | None, v: ndarray
    ) -> Pulled:
        given = self._as_plans(g, active.limits, v)
        threads.run(kernel.adjoint, len(given[0]), self.adjoint_seconds, *given)
        return Pulled(np.empty((len(g), 0)))


def _seconds(steps: int, step_bytes: int) -> tuple[float, float]:
    """About how long one plan takes, forward and backward, for the threads' queue."""
    return steps * step_bytes * min(steps + 8, 80) * 8e-11, steps * step_bytes * 2e-10


def _after_failure(
    z: ndarray, problem: Problem, settings: Settings, x: ndarray, found: Found
) -> Found:
    status = found.status
    # In float32 a number may be too near to what stands for infinity, or have become it.
    if z.dtype == np.float32 and (Status.MAX_CYCLES in status or Status.INFEASIBLE in status):
        wide_problem = problem.double()
        solver = RateLimits(wide_problem)
        wide = np.empty(z.shape)
        found = solver.project(z.astype(np.float64), solver.load(wide_problem, settings), wide)
        narrow(wide.reshape(len(z), -1), x.reshape(len(z), -1), found.status)
        return found
    is_empty = status == Status.INFEASIBLE
    x[is_empty] = np.where(abs(x[is_empty]) < HUGE, x[is_empty], z[is_empty])
    is_lost = status == Status.NOT_FINITE
    x[is_lost] = np.nan
    found.active_limits[is_lost] = 0
    return found


SOLVER = Solver("rate limits", applies, RateLimits)
