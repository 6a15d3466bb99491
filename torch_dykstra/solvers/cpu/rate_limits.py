"""Amplitude and rate limits alone."""

import math
from collections.abc import Sequence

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
from .. import rate_limits as reference
from ..rate_limits import Limits
from .arrays import array

_DEFAULTS = (-math.inf, math.inf, math.inf, math.inf)


def applies(problem: Problem) -> bool:
    return reference.applies(problem) and uses_kernels(problem.z)


def solve(problem: Problem, settings: Settings) -> Solution:
    x, codes, status = project(problem.z, Limits.of(problem), settings.slack)
    return reference.solution(problem.z, x, codes, status, bool(np.count_nonzero(status.numpy())))


def _plans(shape: Sequence[int], rated: bool) -> tuple[int, int, int]:
    """A shape as (plans, steps, actuators). Without rate limits, a plan has one step."""
    if rated:
        return math.prod(shape[:-2]), shape[-2], shape[-1]
    return math.prod(shape[:-1]), 1, shape[-1]


def project(z: Tensor, limits: Limits, tol: float) -> tuple[Tensor, Tensor, Tensor]:
    """The projection, codes and status of each plan."""
    rated = limits.rise is not None
    shape, batch = _plans(z.shape, rated), z.shape[: -1 - rated]
    points = np.ascontiguousarray(array(z)).reshape(shape)
    dtype = points.dtype

    def limit(tensor: Tensor | None, default: float, rank: int) -> ndarray:
        if tensor is None or tensor.ndim == 0:
            return np.array([[[default if tensor is None else tensor.item()]]]).astype(dtype)
        values = np.ascontiguousarray(array(per_sample(tensor, batch, rank).to(z.dtype)))
        return values.reshape(len(values), -1, values.shape[-1])

    with np.errstate(over="ignore"):
        given = [limit(*pair, 1 + rated) for pair in zip(limits[:4], _DEFAULTS, strict=True)]
        given.append(limit(limits.previous, 0.0, 1))
    x, codes, status = (
        np.empty(z.shape, dtype),
        np.empty(z.shape, np.int8),
        np.empty(batch, np.int64),
    )
    seconds = shape[1] * shape[2] * min(shape[1] + 8, 80) * points.itemsize * 1e-10
    tied, tol = limits.previous is not None, max(tol, 4 * float(np.finfo(dtype).eps))
    outputs = (x.reshape(shape), codes.reshape(shape), status.reshape(-1))
    threads.run(rate_limits.project, shape[0], seconds, points, *given, tied, tol, *outputs)
    if dtype == np.float32 and np.count_nonzero(status) and Status.MAX_CYCLES in status:
        # Some entry is too near to what stands for infinity in float32.
        wide, *rest = project(z.double(), limits, tol)
        return wide.float(), rest[0], rest[1]
    return torch.from_numpy(x), torch.from_numpy(codes), torch.from_numpy(status)


def adjoint(problem: Problem, active: ActiveSet, g: Tensor, h: Tensor | None) -> Adjoint:
    shape = _plans(g.shape, problem.rates is not None)
    values, face = (np.ascontiguousarray(array(t)).reshape(shape) for t in (g, active.codes))
    out = np.empty(g.shape, values.dtype)
    seconds = shape[1] * shape[2] * values.itemsize * 2e-10
    threads.run(rate_limits.adjoint, shape[0], seconds, values, face, out.reshape(shape))
    return Adjoint(torch.from_numpy(out), g.new_empty(g.shape[0], 0))
