"""A bound solver whose work is a compiled kernel: arrays in, arrays out.

This file goes between tensors and arrays for all of them. A layer's repeated call skips `solve` and
`adjoint`, and hands its arrays straight to `run` and `run_adjoint`.
"""

from abc import abstractmethod
from typing import ClassVar, Generic, NamedTuple, TypeVar

import numpy as np
from numpy import ndarray
from torch import Tensor

from ..certificates.overflow import narrow
from ..model.problem import QUADRATIC, Problem
from ..model.solution import ActiveSet, Adjoint, Settings, Solution
from ..runtime.storage import array, output_like
from ..status import Status
from .arrays import tensors
from .protocol import Bound

Data = TypeVar("Data")


class Found(NamedTuple):
    """A `Solution` but for its `x`, in new arrays."""

    multipliers: ndarray
    active_rows: ndarray
    active_limits: ndarray
    status: ndarray
    cycles: ndarray | None = None
    """None for a direct method, which takes one."""


class Active(NamedTuple):
    """An `ActiveSet` in contiguous arrays. Its floats may be of either dtype."""

    rows: ndarray
    limits: ndarray
    x: ndarray | None = None
    multipliers: ndarray | None = None


class Pulled(NamedTuple):
    """An `Adjoint` but for its `v`."""

    mu: ndarray
    unsolved: ndarray | None = None


class Compiled(Bound, Generic[Data]):
    """A subclass writes `load`, `project` and, if its row has an adjoint, `pull_back`.

    `z`, `x`, `g` and `v` are contiguous, and have the shape of the problem's `z`.
    """

    takes_float32: ClassVar[bool] = False
    """Whether those four may be float32. If not, they are widened and narrowed here."""

    @abstractmethod
    def load(self, problem: Problem, settings: Settings) -> Data:
        """All that `project` needs but `z`. It may hold views of the problem's tensors."""

    @abstractmethod
    def project(self, z: ndarray, data: Data, x: ndarray) -> Found:
        """Fill `x`, which must be finite where it is `CONVERGED`. `data` may be used again."""

    def pull_back(
        self, problem: Problem, active: Active, g: ndarray, h: ndarray | None, v: ndarray
    ) -> Pulled:
        """Fill `v`. `h` is float64. The problem's own `z` may be that of another call."""
        raise NotImplementedError

    def run(self, z: ndarray, data: Data, x: ndarray) -> Found:
        """`project`, in either dtype."""
        if z.itemsize == 8 or self.takes_float32:
            return self.project(z, data, x)
        wide = np.empty(z.shape)
        found = self.project(z.astype(np.float64), data, wide)
        narrow(wide.reshape(len(z), -1), x.reshape(len(z), -1), found.status)
        return found

    def run_adjoint(
        self, problem: Problem, active: Active, g: ndarray, h: ndarray | None, v: ndarray
    ) -> Pulled:
        """`pull_back`, in either dtype."""
        if g.itemsize == 8 or self.takes_float32:
            return self.pull_back(problem, active, g, h, v)
        wide = np.empty(g.shape)
        pulled = self.pull_back(problem, active, g.astype(np.float64), h, wide)
        narrow(wide.reshape(len(g), -1), v.reshape(len(g), -1), None)
        return pulled

    def solve(self, problem: Problem, settings: Settings) -> Solution:
        answer = output_like(problem.z)
        z, x = _contiguous(problem.z), array(answer)
        found = self.run(z, self.load(problem, settings), x)
        if np.count_nonzero(found.status) and problem.objective.kind == QUADRATIC:
            # An overflow is routine in mixed precision, so it must not wait for another solver.
            lost = _is_not_finite(z)
            x[lost] = np.nan
            found.status[lost] = Status.NOT_FINITE
            for each in (found.multipliers, found.active_rows, found.active_limits):
                each[lost] = 0
        cycles = np.ones_like(found.status) if found.cycles is None else found.cycles
        return Solution(answer, *tensors(answer.dtype, *found[:-1], cycles))

    def adjoint(self, problem: Problem, active: ActiveSet, g: Tensor, h: Tensor | None) -> Adjoint:
        answer = output_like(g)
        gradient, v = _contiguous(g), array(answer)
        arrays = Active._make([each if each is None else _contiguous(each) for each in active])
        targets = None if h is None else _contiguous(h.double())
        mu, unsolved = self.run_adjoint(problem, arrays, gradient, targets, v)
        if unsolved is None or not np.count_nonzero(unsolved):
            return Adjoint(answer, *tensors(g.dtype, mu))
        # A gradient that overflowed, as a scaled loss's does, gives NaN.
        is_unsolved = unsolved != 0
        lost = is_unsolved & _is_not_finite(gradient)
        v[lost] = mu[lost] = np.nan
        return Adjoint(answer, *tensors(g.dtype, mu, is_unsolved & ~lost))


def _contiguous(tensor: Tensor) -> ndarray:
    return np.ascontiguousarray(array(tensor))


def _is_not_finite(values: ndarray) -> ndarray:
    return ~np.isfinite(values.reshape(len(values), -1)).all(1)
