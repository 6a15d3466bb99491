"""What the fast gradient method returns."""

from dataclasses import dataclass

from torch import Tensor

from ..status import Status


@dataclass(frozen=True, eq=False)
class QuadraticResult:
    """What `fast_gradient` found. Every field but `x` has the batch shape."""

    x: Tensor
    """The minimiser, with its graph; the last iterate where the steps ran out."""
    status: Tensor
    """`CONVERGED`, `MAX_CYCLES` (out of steps), `INFEASIBLE` or `NOT_FINITE`."""
    steps: Tensor
    """The steps that each sample took, one projection each."""

    @property
    def converged(self) -> Tensor:
        return self.status == Status.CONVERGED
