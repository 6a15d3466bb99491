"""A projection with its diagnosis."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from . import polyhedron
from .backends import without_autocast
from .divergences import Euclidean
from .error_bound import error_bound
from .problem import Problem
from .sets.base import worst
from .solution import History
from .status import Status

T = TypeVar("T")


class Result:
    """What `solve` returns. Per-sample fields have the batch shape, and only `x` has a graph.

    `violation`, `distance`, `error_bound` and `duals` are computed on first access, from copies
    that were taken at the time of the call.
    """

    x: Tensor
    """The projection."""
    status: Tensor
    """Integers that compare with the members of `Status`."""
    cycles: Tensor
    """The cycles that were really computed."""
    history: History | None
    """Every cycle, if `history=True` was passed."""

    def __init__(
        self, x: Tensor, status: Tensor, cycles: Tensor, history: History | None = None
    ) -> None:
        self.x, self.status, self.cycles, self.history = x, status, cycles, history
        self._known: dict[str, Any] = {}
        self._evidence: tuple[Problem, Tensor] | None = None
        self._multipliers: Tensor | None = None

    @property
    def converged(self) -> Tensor:
        return self.status == int(Status.CONVERGED)

    @property
    def violation(self) -> Tensor:
        """The distance from `x` to the worst single constraint."""
        return self._once("violation", self._violation)

    @property
    def distance(self) -> Tensor:
        """`‖z - x‖`, or the divergence."""
        return self._once("distance", self._distance)

    @property
    def error_bound(self) -> Tensor:
        """A proved upper bound on the distance from `x` to the exact projection, or `inf`."""
        return self._once("error_bound", self._error_bound)

    @property
    def duals(self) -> tuple[Tensor, ...]:
        """Per set: a multiplier per row for a linear set, else an increment shaped like `x`."""
        return self._once("duals", self._duals)

    def __repr__(self) -> str:
        counts = {each.name: int((self.status == each).sum()) for each in Status}
        summary = ", ".join(f"{count} {name}" for name, count in counts.items() if count)
        most = int(self.cycles.max()) if self.cycles.numel() else 0
        return f"Result(x: {list(self.x.shape)}, status: {summary or 'none'}, cycles: up to {most})"

    def _once(self, name: str, compute: Callable[[Problem, Tensor], T]) -> T:
        if name not in self._known:
            if self._evidence is None:
                raise AttributeError(
                    f"{name} is not kept for a failure under torch.compile, export or vmap; "
                    "call solve() with on_failure='ignore' to get it"
                )
            problem, x = self._evidence
            with without_autocast(x):
                self._known[name] = compute(problem, x)
        return self._known[name]

    def _returned(self, x: Tensor) -> Tensor:
        """`x` as the caller got it, which in half precision is rounded."""
        return x.to(self.x.dtype).to(x.dtype)

    def _violation(self, problem: Problem, x: Tensor) -> Tensor:
        x = self._returned(x)
        largest = x.new_zeros(self.status.shape)
        for each in problem.sets:
            largest = largest.maximum(worst(each.violation(x), problem.axes - each._span(x)))
        return largest.masked_fill(self.status == int(Status.NOT_FINITE), math.nan)

    def _distance(self, problem: Problem, x: Tensor) -> Tensor:
        divergence = Euclidean() if problem.divergence is None else problem.divergence
        return divergence._distance(self._returned(x), problem.z, problem.axes)

    def _error_bound(self, problem: Problem, x: Tensor) -> Tensor:
        z, sets, divergence, axes = problem
        with torch.no_grad():
            bound = error_bound(z, x, sets, self.duals, divergence, axes)
        rounding = torch.linalg.vector_norm((x - self._returned(x)).flatten(-axes), dim=-1)
        return (bound + rounding).masked_fill(self.status >= int(Status.INFEASIBLE), math.inf)

    def _duals(self, problem: Problem, x: Tensor) -> tuple[Tensor, ...]:
        parts = problem.polyhedra()
        assert parts is not None and self._multipliers is not None
        shares = polyhedron.shares(parts, problem.z, x, self._multipliers, problem.weights())
        return tuple([each._dual(shares[i]) for i, each in enumerate(problem.sets)])
