"""What a run of cycles is asked for, and what it hands back."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from ...model.solution import History, Solution
from ...options import Options
from ..protocol import Solve


class Request(NamedTuple):
    """What cycles need besides the problem and the settings that every solver gets."""

    options: Options
    solve_exactly: Solve
    """For a set that has no closed form, and for the proof that the sets are empty."""
    limit_increments: Sequence[Tensor] = ()
    """One for each box and rate limit. With `Settings.start` they make a warm start."""
    wants_history: bool = False


class Cycled(NamedTuple):
    """Every tensor begins with the batch axis, so the history has its cycle axis second."""

    solution: Solution
    limit_increments: Sequence[Tensor]
    """One for each box and rate limit, which have no multipliers in a `Solution`."""
    history: History | None = None

    def tensors(self) -> list[Tensor]:
        """In the order of the operator's outputs."""
        return [*self.solution, *self.limit_increments, *(self.history or ())]
