"""A kernel must match the CPU on its first samples, or it is set aside on that device."""

import math
import warnings
from collections.abc import Callable, Hashable
from typing import Protocol, TypeAlias, TypeVar

import torch
from torch import Tensor

from ..linalg.samples import peak
from ..model.problem import Problem
from ..model.solution import ActiveSet, Adjoint, Settings, Solution
from ..runtime.backends import forces_triton, is_capturing, uses_triton
from ..solvers.dykstra import Cycled, Request
from ..solvers.protocol import Bound, Differentiate, Solve, Solver
from ..status import Status

CHECKED_SAMPLES = 4
"""A miscompiled kernel shows at once, and each sample costs a solve on the host."""
AGREEMENT = 1e-3
"""Relative to the answer. The guard is for gross faults, and must not trip on a loose `tol`."""
SHARE_OF_Z = 1e-6
"""Of a distant `z`, what counts towards the answer's size, since its rounding reaches `x`."""
_CERTAIN = torch.tensor([Status.CONVERGED, Status.INFEASIBLE, Status.NOT_FINITE], device="cpu")
"""Any other status only says that a solver fell short, so it contradicts nothing."""

Cycle: TypeAlias = Callable[[Problem, Settings, Request], Cycled]
Found = TypeVar("Found")


class Route(Protocol):
    """A module of this folder that can be a row of the table."""

    def applies(self, problem: Problem) -> bool: ...

    def solve(self, problem: Problem, settings: Settings) -> Solution: ...

    def adjoint(
        self, problem: Problem, active: ActiveSet, g: Tensor, h: Tensor | None
    ) -> Adjoint: ...


class _Trust:
    """Which of a route's binaries have matched the CPU, and on which devices it has failed."""

    def __init__(self, name: str) -> None:
        self._name = name
        self.trusted: set[tuple[Hashable, ...]] = set()
        self.set_aside: set[torch.device] = set()

    def _takes(self, z: Tensor, applies: Callable[[], bool]) -> bool:
        if not uses_triton(z) or z.device in self.set_aside:
            return False
        return bool(self._attempt(z.device, applies))

    def _checked(
        self, device: torch.device, run: Callable[[], Found], matches: Callable[[Found], bool]
    ) -> Found | None:
        """`matches` raises on a mismatch, and is false if no sample could be compared."""

        def run_and_check() -> Found:
            from .kernels.launching import recording

            with recording() as binaries:
                found = run()
            key = (device, *binaries)
            # Nothing may be read while a CUDA graph is being recorded.
            is_due = not (key in self.trusted or forces_triton() or is_capturing(device))
            if is_due and matches(found):
                self.trusted.add(key)
            return found

        return self._attempt(device, run_and_check)

    def _attempt(self, device: torch.device, run: Callable[[], Found]) -> Found | None:
        """None if it fails, be that in importing Triton, compiling, launching or the check."""
        try:
            return run()
        except Exception as error:
            if forces_triton() or isinstance(error, torch.OutOfMemoryError | MemoryError):
                raise
            self.set_aside.add(device)
            warnings.warn(
                f"the Triton kernel for {self._name} failed on {device}, so a slower "
                f"route takes its place. Please report this. {type(error).__name__}: {error}",
                RuntimeWarning,
                stacklevel=2,
            )
            return None


class Guard(_Trust, Bound):
    """A route, as a row of the table. `solve` and `adjoint` are the table's own."""

    def __init__(self, name: str, solve: Solve, adjoint: Differentiate) -> None:
        super().__init__(name)
        self._solve = solve
        self._adjoint = adjoint
        self.solver = Solver(f"gpu.{name}", self.applies, lambda _: self, is_fused=True)

    def applies(self, problem: Problem) -> bool:
        return self._takes(problem.z, lambda: self._route().applies(problem))

    def solve(self, problem: Problem, settings: Settings) -> Solution:
        def run() -> Solution:
            return self._route().solve(problem, settings)

        def matches(found: Solution) -> bool:
            expected = self._solve(_first_samples(problem), settings._replace(start=None))
            return _solutions_match(found, expected, problem.z, has_same_iterates=False)

        return self._checked(problem.z.device, run, matches) or self._solve(problem, settings)

    def adjoint(self, problem: Problem, active: ActiveSet, g: Tensor, h: Tensor | None) -> Adjoint:
        def run() -> Adjoint:
            return self._route().adjoint(problem, active, g, h)

        def matches(found: Adjoint) -> bool:
            own_active = ActiveSet._make(each if each is None else _first(each) for each in active)
            own_g = _first(g)
            own_h = None if h is None else _first(h)
            expected = self._adjoint(_first_samples(problem), own_active, own_g, own_h)
            return _values_match(_first(found.v), expected.v, own_g, peak(own_g) < math.inf)

        return self._checked(problem.z.device, run, matches) or self._adjoint(problem, active, g, h)

    def _route(self) -> Route:
        from . import polyhedra, rate_limits

        routes: dict[str, Route] = {"polyhedra": polyhedra, "rate_limits": rate_limits}
        return routes[self._name]


class CycleGuard(_Trust):
    """The route for `method="dykstra"`. `cycle` is the table's own."""

    def __init__(self, cycle: Cycle) -> None:
        super().__init__("dykstra")
        self._cycle = cycle

    def applies(self, problem: Problem, settings: Settings, request: Request) -> bool:
        def applies() -> bool:
            from . import dykstra

            return dykstra.applies(problem, settings, request)

        return self._takes(problem.z, applies)

    def solve(self, problem: Problem, settings: Settings, request: Request) -> Cycled:
        from . import dykstra

        def run() -> Cycled:
            return dykstra.solve(problem, settings, request)

        def matches(found: Cycled) -> bool:
            expected = self._cycle(_first_samples(problem), settings, request).solution
            return _solutions_match(found.solution, expected, problem.z, has_same_iterates=True)

        found = self._checked(problem.z.device, run, matches)
        return found or self._cycle(problem, settings, request)


def _first_samples(problem: Problem) -> Problem:
    samples = torch.arange(min(len(problem.z), CHECKED_SAMPLES), device=problem.z.device)
    return problem.select(samples).map_tensors(Tensor.cpu)


def _first(tensor: Tensor) -> Tensor:
    return tensor[:CHECKED_SAMPLES].cpu()


def _solutions_match(
    found: Solution, expected: Solution, z: Tensor, has_same_iterates: bool
) -> bool:
    """Two runs of one method must also agree short of the answer, after as many cycles."""
    x, status, cycles = map(_first, (found.x, found.status, found.cycles))
    is_certain = torch.isin(status, _CERTAIN) & torch.isin(expected.status, _CERTAIN)
    if (is_certain & (status != expected.status)).any():
        raise ArithmeticError(f"its statuses are {status.tolist()}, not {expected.status.tolist()}")
    is_same_iterate = has_same_iterates & (cycles == expected.cycles)
    samples = torch.where(is_certain, status == Status.CONVERGED, is_same_iterate)
    return _values_match(x, expected.x, SHARE_OF_Z * _first(z).where(x != expected.x, 0), samples)


def _values_match(found: Tensor, expected: Tensor, scale: Tensor, samples: Tensor) -> bool:
    error = peak(found - expected)
    if (samples & ~(error <= AGREEMENT * (peak(expected) + peak(scale)))).any():
        raise ArithmeticError(f"it differs from the CPU by {error[samples].max():.3g}")
    return bool(samples.any())
