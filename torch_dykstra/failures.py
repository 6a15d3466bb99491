"""Telling the user which samples failed, why, and what to do."""

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from .autograd import Routine, Spec, Tensors
from .backends import any_set
from .result import Result
from .status import Status


class ProjectionError(RuntimeError):
    """Some samples have no projection, or it was not found. `result` has the whole batch."""

    def __init__(self, message: str, result: Result | None = None) -> None:
        super().__init__(message)
        self.result = result


class ProjectionWarning(RuntimeWarning):
    """The same failures, under `on_failure="warn"`."""


_ADVICE = {
    Status.INFEASIBLE: (
        "the sets have no point in common. Look for crossed bounds, rows that contradict each "
        "other, or a previous command that is out of reach"
    ),
    Status.MAX_CYCLES: (
        "the solver stopped before it could vouch for the answer. Raise max_cycles or tol, "
        "or use method='auto' and float64"
    ),
}


def any_failed(status: Tensor) -> bool:
    return any_set(status) and any(bool((status == each).any()) for each in _ADVICE)


def report(result: Result, on_failure: str) -> None:
    lines = [
        f"{kind.name} in {_name_samples(result.status == kind)}: {advice}."
        for kind, advice in _ADVICE.items()
        if (result.status == kind).any()
    ]
    if on_failure == "warn":
        warnings.warn(" ".join(lines), ProjectionWarning, stacklevel=4)
        return
    lines.append("To go on with the last iterate, pass on_failure='warn' or 'ignore'.")
    raise ProjectionError(" ".join(lines), result)


def _name_samples(failed: Tensor, most: int = 8) -> str:
    if failed.ndim == 0:
        return "the only sample"
    places = failed.nonzero()
    names = [str(tuple(place) if len(place) > 1 else place[0]) for place in places[:most].tolist()]
    listed = ", ".join(names) + (", ..." if len(places) > most else "")
    noun = "sample" if len(places) == 1 else "samples"
    return f"{noun} {listed} ({len(places)} of {failed.numel()})"


class _Report(Routine):
    """Reports from inside a compiled or mapped function, where Python cannot read the status."""

    name = "report_failures"

    def compute(self, spec: Spec, inputs: Tensors) -> Tensors:
        x, status, cycles = inputs
        if any_failed(status):
            report(Result(x.clone(), status.clone(), cycles.clone()), spec[0])
        return [torch.zeros_like(status, dtype=torch.int8, memory_format=torch.contiguous_format)]

    def allocate(self, spec: Spec, inputs: Tensors) -> Tensors:
        return [inputs[1].new_empty(inputs[1].shape, dtype=torch.int8)]

    def ranks(self, spec: Spec, inputs: Tensors) -> Sequence[int | None]:
        return [tensor.ndim for tensor in inputs]


_REPORT = _Report()


def report_later(x: Tensor, status: Tensor, cycles: Tensor, on_failure: str) -> Tensor:
    """`x`, tied to the report so that no compiler drops it as dead code."""
    (zeros,) = _REPORT((on_failure,), [x.detach(), status, cycles])
    return x - zeros[(..., *[None] * (x.ndim - status.ndim))]
