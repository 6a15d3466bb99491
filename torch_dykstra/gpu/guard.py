"""A kernel must match the CPU on its first samples, or it is set aside on that device."""

import math
import warnings
from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any

import torch
from torch import Tensor

from ..linalg.samples import peak
from ..model.problem import Problem
from ..model.solution import ActiveSet, Adjoint, Settings, Solution
from ..runtime.backends import forces_triton, is_capturing, uses_triton
from ..solvers.dykstra import Request
from ..solvers.protocol import Bound, Solver
from ..status import Status

CHECKED_SAMPLES = 4
_VERDICTS = torch.tensor([Status.CONVERGED, Status.INFEASIBLE, Status.NOT_FINITE], device="cpu")
"""Any other status only says that a solver fell short, so it contradicts nothing."""


class Guard(Bound):
    """A module of this folder, as a row of the table. `solve` and `adjoint` are the table's own."""

    def __init__(self, name: str, solve: Callable[..., Any], adjoint: Callable[..., Any]) -> None:
        self.solver = Solver(f"gpu.{name}", self.applies, lambda _: self, is_fused=True)
        self._solve, self._adjoint = solve, adjoint
        self._name = name
        self.trusted: set[tuple[Any, ...]] = set()
        self.set_aside: set[torch.device] = set()

    def applies(self, problem: Problem, *more: Any) -> bool:
        if not uses_triton(problem.z) or problem.z.device in self.set_aside:
            return False
        return bool(self._try(problem, lambda route: route.applies(problem, *more)))

    def solve(self, problem: Problem, settings: Settings, *more: Request) -> Any:
        def run(route: Any) -> Any:
            found, key = _launched(route.solve, problem, settings, *more)
            if self._is_new(key):
                expected = self._solve(_first(problem), settings._replace(start=None), *more)
                pair = (found.solution, expected.solution) if more else (found, expected)
                if _compare_solutions(*pair, problem.z, cycling=bool(more)):
                    self.trusted.add(key)
            return found

        return self._try(problem, run) or self._solve(problem, settings, *more)

    def adjoint(self, problem: Problem, active: ActiveSet, g: Tensor, h: Tensor | None) -> Adjoint:
        def run(route: Any) -> Adjoint:
            found, key = _launched(route.adjoint, problem, active, g, h)
            if self._is_new(key):
                some, (force, aims) = ActiveSet(*_firsts(active)), _firsts((g, h))
                expected = self._adjoint(_first(problem), some, force, aims).v
                if _compare(_firsts([found.v])[0], expected, force, peak(force) < math.inf):
                    self.trusted.add(key)
            return found

        return self._try(problem, run) or self._adjoint(problem, active, g, h)

    def _is_new(self, key: tuple[Any, ...]) -> bool:
        """Nothing may be read while a CUDA graph is being recorded."""
        return not (key in self.trusted or forces_triton() or is_capturing(key[0]))

    def _try(self, problem: Problem, run: Callable[[Any], Any]) -> Any:
        try:
            return run(import_module(f"{__package__}.{self._name}"))
        except Exception as error:
            if forces_triton() or isinstance(error, torch.OutOfMemoryError | MemoryError):
                raise
            self.set_aside.add(problem.z.device)
            warnings.warn(
                f"the Triton kernel for {self._name} failed on {problem.z.device}, so a slower "
                f"route takes its place. Please report this. {type(error).__name__}: {error}",
                RuntimeWarning,
                stacklevel=2,
            )
            return None


def _launched(run: Callable[..., Any], problem: Problem, *more: Any) -> tuple[Any, tuple[Any, ...]]:
    """What `run` returns; and the device, with the binaries that it launched there."""
    from .kernels.tiles import recording

    with recording() as binaries:
        found = run(problem, *more)
    return found, (problem.z.device, *binaries)


def _first(problem: Problem) -> Problem:
    samples = torch.arange(min(len(problem.z), CHECKED_SAMPLES), device=problem.z.device)
    return problem.select(samples).map_tensors(Tensor.cpu)


def _firsts(tensors: Sequence[Tensor | None]) -> list[Any]:
    return [each if each is None else each[:CHECKED_SAMPLES].cpu() for each in tensors]


def _compare_solutions(found: Solution, expected: Solution, z: Tensor, cycling: bool) -> bool:
    """Whether any sample could be compared. Cycles must agree short of the answer too."""
    z, x, status, cycles = _firsts([z, found.x, found.status, found.cycles])
    short = ~(torch.isin(status, _VERDICTS) & torch.isin(expected.status, _VERDICTS))
    if (~short & (status != expected.status)).any():
        raise ArithmeticError(f"its statuses are {status.tolist()}, not {expected.status.tolist()}")
    samples = torch.where(short, cycling & (cycles == expected.cycles), status == Status.CONVERGED)
    return _compare(x, expected.x, 1e-6 * z.where(x != expected.x, 0), samples)


def _compare(found: Tensor, expected: Tensor, scale: Tensor, samples: Tensor) -> bool:
    error, size = peak(found - expected), peak(expected) + peak(scale)
    if (samples & ~(error <= 1e-3 * size)).any():
        raise ArithmeticError(f"it differs from the CPU by {error[samples].max():.3g}")
    return bool(samples.any())
