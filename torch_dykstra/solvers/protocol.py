"""What the table needs of a solver.

A solver's work has two parts. `Solver.bind` does all that depends only on the *structure*: the
shape of a sample, the dtype, the kinds of constraint, and the matrices (the maps, the weights and
the Hessian). The `Bound` that it returns then takes any problem with that structure, whatever its
batch size, its `z`, its bounds and offsets, and its curved sets' tensors.

Every problem here has one batch axis, and no size of 0. In the backward pass, a Euclidean
projection onto a polyhedron may have lost its bounds and offsets: see `ActiveSet`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from torch import Tensor

from ..model.problem import Problem
from ..model.solution import ActiveSet, Adjoint, Settings, Solution

Solve: TypeAlias = Callable[[Problem, Settings], Solution]
Differentiate: TypeAlias = Callable[[Problem, ActiveSet, Tensor, Tensor | None], Adjoint]


class Bound(ABC):
    """A method, set up for one structure. Several threads may use it at once."""

    @abstractmethod
    def solve(self, problem: Problem, settings: Settings) -> Solution:
        """A sample that no certificate speaks for is `MAX_CYCLES`, and goes to the next solver."""

    def adjoint(self, problem: Problem, active: ActiveSet, g: Tensor, h: Tensor | None) -> Adjoint:
        """`g` and `h` are the gradients of `x` and of the multipliers."""
        raise NotImplementedError


@dataclass(frozen=True)
class Solver:
    """A row of the table."""

    name: str
    applies: Callable[[Problem], bool]
    bind: Callable[[Problem], Bound]
    has_adjoint: bool = True
    is_kept: bool = False
    """Whether `bind` costs more than comparing the matrices, so that its result is remembered."""
    is_final: bool = False
    """Whether no other solver could do better, so that its statuses need not be read."""
    is_opener: bool = False
    """Whether it runs only as the first choice, being of no use where another has failed."""
    is_fused: bool = False
    """Whether it is a kernel on a device, where reading a status means a wait."""


class Functions(Bound):
    """A method that has nothing to set up."""

    def __init__(self, solve: Solve, adjoint: Differentiate | None = None) -> None:
        self._solve = solve
        self._adjoint = adjoint or super().adjoint

    def bind(self, problem: Problem) -> Bound:
        return self

    def solve(self, problem: Problem, settings: Settings) -> Solution:
        return self._solve(problem, settings)

    def adjoint(self, problem: Problem, active: ActiveSet, g: Tensor, h: Tensor | None) -> Adjoint:
        return self._adjoint(problem, active, g, h)
