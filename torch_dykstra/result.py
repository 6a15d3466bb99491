"""A projection with its diagnosis."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from .autodiff.operator import Outcome, solve
from .calls.call import Call
from .certificates.error_bound import error_bound
from .divergences import Euclidean
from .linalg.samples import choose, precise
from .model.limits import limit_increments
from .model.mirror import geometry_of
from .model.problem import Problem
from .model.solution import History, Solution
from .options import Options
from .runtime.backends import without_autocast
from .runtime.private_torch import is_batched, is_onnx_export
from .sets.base import worst
from .solvers import host
from .status import Status, has_point, is_sound

T = TypeVar("T")
_INCREMENTS = "forces"
"""The key that earlier releases' pickles have them under."""
_WITNESS_CYCLES = 2000
"""A witness that needs more would prove little."""
_UNDERFLOWED = 1e-150
"""An entry below this may have lost its digits, and with them a divergence's gradient."""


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
        self._evidence: tuple[Call, Tensor] | None = None
        self._multipliers: Tensor | None = None

    @staticmethod
    def _of(call: Call, outcome: Outcome, dtype: torch.dtype) -> "Result":
        x, multipliers, _, _, status, cycles = outcome.solution
        result = Result(x.to(dtype), status.clone(), cycles.clone(), outcome.history)
        result._evidence = (call.snapshot(), x.detach().clone())
        result._multipliers = multipliers.detach()
        if outcome.increments is not None:
            result._known[_INCREMENTS] = outcome.increments
        return result

    @property
    def converged(self) -> Tensor:
        return self.status == int(Status.CONVERGED)

    @property
    def violation(self) -> Tensor:
        """The distance from `x` to the worst single constraint."""
        return self._once("violation", self._violation)

    @property
    def distance(self) -> Tensor:
        """`‖z - x‖`, or the divergence. For a quadratic program, the objective."""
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

    def _once(self, name: str, compute: Callable[[Call, Tensor], T]) -> T:
        if name not in self._known:
            if self._evidence is None:
                raise AttributeError(
                    f"{name} is not kept for a failure under torch.compile, export or vmap; "
                    "call solve() with on_failure='ignore' to get it"
                )
            if is_onnx_export() and name not in ("violation", "distance"):
                raise NotImplementedError(f"a Result's {name} cannot be exported to ONNX")
            call, x = self._evidence
            with without_autocast(x):
                self._known[name] = compute(call, x)
        return self._known[name]

    def _returned(self, x: Tensor) -> Tensor:
        """`x` as the caller got it, which in half precision is rounded."""
        return x.to(self.x.dtype).to(x.dtype)

    def _axes(self) -> int:
        return self.x.ndim - self.status.ndim

    def _violation(self, call: Call, x: Tensor) -> Tensor:
        x = self._returned(x)
        largest = x.new_zeros(self.status.shape)
        for each in call.sets:
            largest = largest.maximum(worst(each.violation(x), self._axes() - each._span(x)))
        return largest.masked_fill(self.status == int(Status.NOT_FINITE), math.nan)

    def _distance(self, call: Call, x: Tensor) -> Tensor:
        divergence = Euclidean() if call.divergence is None else call.divergence
        x = self._returned(x)
        distance = divergence._distance(x, call.z, self._axes())
        if call.linear is None:
            return distance
        return distance.square() / 2 + (call.linear * x).flatten(-self._axes()).sum(-1)

    def _error_bound(self, call: Call, x: Tensor) -> Tensor:
        if is_batched(x):
            raise NotImplementedError(
                "error_bound cannot be read under vmap; give solve() the whole batch instead"
            )
        assert self._multipliers is not None
        with torch.no_grad():
            given = call.problem(), self._returned(x), self._multipliers, _witness
            bound = (
                host.run(error_bound, *given) if host.is_needed(given[0]) else error_bound(*given)
            )
        return bound.masked_fill(
            ~(has_point(self.status) & is_sound(self.x, self.status)), math.inf
        )

    def _increments(self) -> Sequence[Tensor]:
        """The increment of each bound and rate limit."""

        def compute(call: Call, x: Tensor) -> Sequence[Tensor]:
            problem = call.problem()
            return limit_increments(problem, x, self._remainder(problem, x))

        return self._once(_INCREMENTS, compute)

    def _remainder(self, problem: Problem, x: Tensor) -> Tensor:
        """What the multipliers leave of the objective's gradient."""
        assert self._multipliers is not None
        geometry = geometry_of(
            problem.map_tensors(lambda t: precise(t) if t.is_floating_point() else t).objective
        )
        rest = -geometry.gradient(precise(x)) - problem.transpose(precise(self._multipliers))
        return (
            rest if geometry.linear else rest.where((x.abs() > _UNDERFLOWED) & ~geometry.pinned, 0)
        ).to(x)

    def _duals(self, call: Call, x: Tensor) -> tuple[Tensor, ...]:
        assert self._multipliers is not None
        problem = call.problem()
        duals = [torch.zeros_like(x) for _ in call.sets]
        for each, increment in zip(problem.limits(), self._increments(), strict=True):
            duals[each.owner] = duals[each.owner] + increment
        for each, y in zip(
            (*problem.rows, *problem.curved), problem.split(self._multipliers), strict=True
        ):
            is_linear = call.sets[each.owner]._has_row_duals
            duals[each.owner] = (
                y.clone()
                if is_linear
                else duals[each.owner] + each.transpose(precise(y), x.shape).to(x)
            )
        if problem.curved and not problem.limits():
            # Short of the answer, some of the move is unexplained. A curved set takes it.
            unexplained = choose(
                self.status == int(Status.MAX_CYCLES), self._remainder(problem, x), 0
            )
            duals[problem.curved[0].owner] = duals[problem.curved[0].owner] + unexplained
        return tuple(
            [choose(self.status != int(Status.NOT_FINITE), dual, math.nan) for dual in duals]
        )


def _witness(problem: Problem, tol: float) -> Solution:
    return solve(problem, Options(tol=tol, max_cycles=_WITNESS_CYCLES)).solution
