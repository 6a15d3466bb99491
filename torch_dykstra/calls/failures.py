"""Telling the user which samples failed, why, and what to do."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..autodiff.routine import Routine, Spec, Tensors
from ..linalg.samples import choose
from ..options import Options
from ..result import Result
from ..runtime.backends import any_set
from ..runtime.private_torch import is_onnx_export
from ..status import ProjectionWarning, Status


class ProjectionError(RuntimeError):
    """Some samples have no projection, or it was not found. `result` has the whole batch."""

    def __init__(self, message: str, result: Result | None = None) -> None:
        super().__init__(message)
        self.result = result


_FAILURES = (Status.INFEASIBLE, Status.MAX_CYCLES, Status.UNBOUNDED)
_REPORTED = (*_FAILURES, Status.INACCURATE)
_HUGE = 1e154
"""Beyond this, a square overflows float64."""
_ADVICE = {
    Status.INFEASIBLE: (
        "the sets have no point in common. Look for crossed bounds, rows that contradict each "
        "other, or a previous command that is out of reach"
    ),
    Status.UNBOUNDED: (
        "the objective has no lower bound on the sets. Bound the variables in which the "
        "hessian is zero, or add a multiple of the identity to it"
    ),
    Status.INACCURATE: (
        "the problem is degenerate, so the answer could be checked only to 1e-6, and its gradient "
        "may be rough. Look for sets that only touch, redundant constraints, or an answer that "
        "is not unique; or pass on_failure='ignore'"
    ),
}


def needs_report(status: Tensor) -> bool:
    return any_set(status) and any(bool((status == each).any()) for each in _REPORTED)


def report(result: Result, options: Options, on_failure: str, own: str = "") -> None:
    """`own` names the user's own sets and divergence."""
    announce(
        result, _breakdown(result, own) or _advice(result, options, own), on_failure, stacklevel=5
    )


def announce(result: Any, unfinished: str, on_failure: str, stacklevel: int) -> None:
    """`unfinished` is what to say of `MAX_CYCLES`."""
    advice = {**_ADVICE, Status.MAX_CYCLES: unfinished}
    kinds = [kind for kind in _REPORTED if (result.status == kind).any()]
    lines = [
        f"{kind.name} in {_name_samples(result.status == kind)}: {advice[kind]}." for kind in kinds
    ]
    if on_failure == "warn" or kinds == [Status.INACCURATE]:
        warnings.warn(" ".join(lines), ProjectionWarning, stacklevel=stacklevel)
        return
    lines.append("To go on with the last iterate, pass on_failure='warn' or 'ignore'.")
    raise ProjectionError(" ".join(lines), result)


def _breakdown(result: Result, own: str) -> str:
    """What to say if the arithmetic of an unfinished sample broke down."""
    unfinished = result.status == Status.MAX_CYCLES
    x = result.x.detach()[unfinished]
    z = x if result._evidence is None else result._evidence[0].z[unfinished]
    if own and x.isnan().any():
        return (
            f"the user-written {own} made NaN from finite numbers. Look in its methods for a "
            "division by zero, or a root or logarithm outside its domain"
        )
    sizes = torch.cat([x.cpu().double(), z.cpu().double().nan_to_num(0.0, 0.0, 0.0)]).abs()
    if (sizes <= _HUGE).all():
        return ""
    remedy = "" if x.dtype == torch.float64 else ", or give it a wider dtype"
    return f"the answer, or a step towards it, overflows {x.dtype}. Scale the problem down{remedy}"


def _advice(result: Result, options: Options, own: str) -> str:
    """It names only what the caller is not already doing, and what could help."""
    ran_out = bool((result.cycles[result.status == Status.MAX_CYCLES] >= options.max_cycles).any())
    remedies = ["raise max_cycles"] * ran_out + ["use method='auto'"] * (options.method != "auto")
    remedies += ["give tol a value above 0" if options.tol == 0 else "loosen tol"]
    if not ran_out and options.method == "auto":
        remedies += ["look for sets that only touch, or that meet at a very narrow angle"]
    remedies += [f"check that the user-written {own} never makes NaN"] * bool(own)
    cause = "ran out of cycles" if ran_out else "stopped making progress"
    advice = ", or ".join(remedies)
    return (
        f"the solver {cause} before it could vouch for the answer. {advice[0].upper()}{advice[1:]}"
    )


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
        if needs_report(status):
            on_failure, _, own = spec[0].partition(" ")
            options = Options(*spec[1:])
            report(Result(x.clone(), status.clone(), cycles.clone()), options, on_failure, own)
        return [torch.zeros_like(status, dtype=torch.int8, memory_format=torch.contiguous_format)]

    def allocate(self, spec: Spec, inputs: Tensors) -> Tensors:
        return [inputs[1].new_empty(inputs[1].shape, dtype=torch.int8)]

    def ranks(self, spec: Spec, inputs: Tensors) -> Sequence[int | None]:
        return [tensor.ndim for tensor in inputs]


_REPORT = _Report()


def report_later(
    x: Tensor, status: Tensor, cycles: Tensor, options: Options, on_failure: str, own: str
) -> Tensor:
    """`x`, tied to the report so that no compiler drops it as dead code."""
    if is_onnx_export():  # ONNX can neither raise nor warn.
        return choose(status <= int(Status.FEASIBLE), x, torch.nan)
    # One string holds both, so that the programs that earlier releases exported still run.
    policy = f"{on_failure} {own}" if own else on_failure
    (zeros,) = _REPORT((policy, *options.values()), [x.detach(), status, cycles])
    return x - zeros[(..., *[None] * (x.ndim - status.ndim))]
