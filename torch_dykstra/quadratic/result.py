"""A program's answer, and the report of its failures."""

import warnings
from dataclasses import dataclass
from typing import Any, cast

from torch import Tensor

from ..failures import ProjectionError
from ..status import ProjectionWarning, Status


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


def report(result: QuadraticResult, on_failure: str) -> None:
    causes = {
        Status.INFEASIBLE: "the sets have no point in common; loosen a constraint",
        Status.MAX_CYCLES: "it could not vouch for the answer; raise max_steps, max_cycles or tol, "
        "use float64, or check that eigenvalues bounds the spectrum",
    }
    lines = []
    for status, cause in causes.items():
        failed = (result.status == status).flatten().nonzero().flatten().tolist()
        if failed:
            more = f" and {len(failed) - 8} more" if len(failed) > 8 else ""
            lines.append(f"fast_gradient: {status.name} for samples {failed[:8]}{more}: {cause}")
    if lines and on_failure == "raise":
        raise ProjectionError("\n".join(lines), cast(Any, result))
    if lines:
        warnings.warn("\n".join(lines), ProjectionWarning, stacklevel=3)
