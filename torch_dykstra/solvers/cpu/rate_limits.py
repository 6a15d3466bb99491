"""Amplitude and rate limits alone."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...backends import uses_kernels
from ...kernels.cpu import rate_limits, threads
from ...linalg.samples import per_sample
from ...problem import Problem
from ...solution import ActiveSet, Adjoint, Settings, Solution
from ...status import Status
from ...storage import output_like
from .. import rate_limits as reference
from ..rate_limits import Limits
from .arrays import array

_DEFAULTS = (-math.inf, math.inf, math.inf, math.inf)


def applies(problem: Problem) -> bool:
    return reference.applies(problem) and uses_kernels(problem.z)


class Kernel:
    """A problem's limits as arrays of (plans, steps, actuators), in the dtype of `z`."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        z, limits, rated = problem.z, Limits.of(problem), problem.rates is not None
        self.problem, self.settings = problem, settings
        self.shape, self.batch = _plans(z.shape, rated), z.shape[: -1 - rated]
        self.dtype = np.float32 if z.dtype == torch.float32 else np.float64
        with np.errstate(over="ignore"):
            given = [self._limit(*each, 1 + rated) for each in zip(limits, _DEFAULTS, strict=False)]
            given.append(self._limit(limits.previous, 0.0, 1))
        self.given = (*given, limits.previous is not None, settings.slack, settings.precision)
        _, steps, width = self.shape
        self.seconds = steps * width * min(steps + 8, 80) * z.element_size() * 8e-11

    def _limit(self, tensor: Tensor | None, default: float, rank: int) -> ndarray:
        if tensor is None or tensor.ndim == 0:
            return np.array([[[default if tensor is None else tensor.item()]]]).astype(self.dtype)
        values = array(per_sample(tensor, self.batch, rank).to(self.problem.z.dtype))
        return np.ascontiguousarray(values).reshape(len(values), -1, values.shape[-1])

    def project(self, z: ndarray, x: ndarray) -> tuple[ndarray, ndarray]:
        """The codes and status of each plan. Its projection goes into `x`."""
        shape, status = self.shape, np.empty(self.shape[0], np.int64)
        codes = np.empty(z.shape, np.int8)
        points, *outputs = _as_plans(shape, np.ascontiguousarray(z), x, codes)
        threads.run(
            rate_limits.project, shape[0], self.seconds, points, *self.given, *outputs, status
        )
        if self.dtype == np.float32 and np.count_nonzero(status) and self._is_in_doubt(status):
            wide = Kernel(self.problem.double(), self.settings)
            precise = np.empty(z.shape)
            codes, status = wide.project(z.astype(np.float64), precise)
            with np.errstate(over="ignore"):
                x[:] = precise
            overflows = ~np.isfinite(x).reshape(len(status), -1).all(1)
            status[overflows & (status == Status.CONVERGED)] = Status.MAX_CYCLES
        return codes, status

    def _is_in_doubt(self, status: ndarray) -> bool:
        """A number may be too near to what stands for infinity in float32, or have become it."""
        return Status.MAX_CYCLES in status or Status.INFEASIBLE in status

    def solve(self, z: ndarray) -> tuple[ndarray, ...]:
        x = np.empty(z.shape, self.dtype)
        codes, status = self.project(z, x)
        status = status if len(status) == len(z) else status.reshape(len(z), -1).max(1)
        y, sides, cycles = self._constants
        return x, y, sides, codes, status, cycles

    @cached_property
    def _constants(self) -> tuple[ndarray, ndarray, ndarray]:
        """No multipliers, no rows, and one cycle."""
        count = len(self.problem.z)
        return (
            np.empty((count, 0), self.dtype),
            np.empty((count, 0), np.int8),
            np.ones(count, np.int64),
        )

    def adjoint(
        self, g: ndarray, sides: ndarray, codes: ndarray, h: ndarray | None = None
    ) -> tuple[ndarray, ndarray, None]:
        v = np.empty(g.shape, g.dtype)
        _average(g, codes, self.shape, v)
        return v, self._constants[0], None


bind = Kernel


def _plans(shape: Sequence[int], rated: bool) -> tuple[int, int, int]:
    """A shape as (plans, steps, actuators). Without rate limits, a plan has one step."""
    if rated:
        return math.prod(shape[:-2]), shape[-2], shape[-1]
    return math.prod(shape[:-1]), 1, shape[-1]


def _as_plans(shape: tuple[int, int, int], *alike: ndarray) -> Sequence[ndarray]:
    return alike if alike[0].shape == shape else [each.reshape(shape) for each in alike]


def _average(g: ndarray, codes: ndarray, shape: tuple[int, int, int], out: ndarray) -> None:
    arrays = _as_plans(shape, np.ascontiguousarray(g), np.ascontiguousarray(codes), out)
    seconds = shape[1] * shape[2] * g.itemsize * 2e-10
    threads.run(rate_limits.adjoint, shape[0], seconds, *arrays)


def solve(problem: Problem, settings: Settings) -> Solution:
    kernel = Kernel(problem, settings)
    x = output_like(problem.z)
    codes, status = kernel.project(array(problem.z), array(x))
    face, verdict = map(torch.from_numpy, (codes, status.reshape(kernel.batch)))
    return reference.solution(problem.z, x, face, verdict, bool(np.count_nonzero(status)))


def adjoint(problem: Problem, active: ActiveSet, g: Tensor, h: Tensor | None) -> Adjoint:
    v = output_like(g)
    _average(array(g), array(active.codes), _plans(g.shape, problem.rates is not None), array(v))
    return Adjoint(v, g.new_empty(g.shape[0], 0))
