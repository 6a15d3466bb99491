"""A lone ball or cone, for a pair of kernels that take one line along the last axis at a time."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ...jit import threads
from ...model.problem import Problem
from ...model.solution import Settings
from ...runtime.backends import uses_kernels
from ..arrays import grouped
from ..compiled import Active, Compiled, Found, Pulled
from .norm_limit import NormLimits

_SECONDS_PER_LINE = 5e-8
_SECONDS_PER_ENTRY = 4e-9


def is_lone(problem: Problem, *kinds: str) -> bool:
    """Whether it is the Euclidean projection of `z` itself onto one set of these kinds."""
    if len(problem.curved) != 1 or len(problem.constraints) != 1 or not problem.plain:
        return False
    convex, matrix, offset, _ = problem.curved[0]
    return convex.kind in kinds and matrix is None and offset is None and uses_kernels(problem.z)


class Kernels(NamedTuple):
    project: Callable[..., None]
    """Fills `x`, and the normals `z - x`."""
    adjoint: Callable[..., None]
    """Fills `v = J g` and `mu = g - v`, where `J` is the projection's Jacobian."""


class LoneSet(Compiled[NormLimits]):
    takes_float32 = True

    def __init__(self, kernels: Kernels, problem: Problem) -> None:
        shape = problem.z.shape
        self.kernels = kernels
        self.count = shape[1:-1].numel()
        """Of the lines in a sample."""
        self.size = self.count * shape[-1]
        self.lines = (-1, self.count, shape[-1])
        self.seconds = _SECONDS_PER_LINE + _SECONDS_PER_ENTRY * shape[-1]

    def load(self, problem: Problem, settings: Settings) -> NormLimits:
        return _norm_limits(problem, problem.z.shape, settings.slack)

    def project(self, z: ndarray, data: NormLimits, x: ndarray) -> Found:
        samples, lines = len(z), self.lines
        normals = np.empty((samples, self.size))
        status = np.zeros(samples, np.int64)
        threads.run(
            self.kernels.project,
            samples * self.count,
            self.seconds,
            z.reshape(lines),
            data,
            x.reshape(lines),
            normals.reshape(lines),
            status,
        )
        return Found(normals, np.zeros(normals.shape, np.int8), np.zeros(z.shape, np.int8), status)

    def pull_back(
        self, problem: Problem, active: Active, g: ndarray, h: ndarray | None, v: ndarray
    ) -> Pulled:
        """`v = h + J (g - h)`."""
        assert active.x is not None and active.multipliers is not None
        samples, lines = len(g), self.lines
        if h is not None:
            h = h.reshape(g.shape)
            g = _add(g, -h, np.empty_like(g))
        mu = np.empty((samples, self.size))
        unsolved = np.zeros(samples, bool)
        threads.run(
            self.kernels.adjoint,
            samples * self.count,
            self.seconds,
            g.reshape(lines),
            _norm_limits(problem, g.shape, 0.0),
            active.x.astype(g.dtype, copy=False).reshape(lines),
            active.multipliers.astype(np.float64, copy=False).reshape(lines),
            v.reshape(lines),
            mu.reshape(lines),
            unsolved,
        )
        if h is not None:
            _add(v, h, v)
        return Pulled(mu, unsolved)


def _add(first: ndarray, second: ndarray, out: ndarray) -> ndarray:
    """With no warning of an overflow, as in torch."""
    with np.errstate(all="ignore"):
        return np.add(first, second, out)


def _norm_limits(problem: Problem, shape: tuple[int, ...], tol: float) -> NormLimits:
    convex = problem.curved[0].set
    is_cone = convex.kind == "SecondOrderCone"
    size, center = (*convex.tensors, None) if is_cone else convex.tensors
    per_line = (shape[:1], shape[1:-1])
    per_entry = (*per_line, shape[-1:])
    return NormLimits(grouped(size, per_line, 1.0), grouped(center, per_entry, 0.0), is_cone, tol)
