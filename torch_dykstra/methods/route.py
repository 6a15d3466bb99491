"""The entrance: from the user's sets to the loop, and back."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..autograd import _is_traced
from ..divergences import Divergence
from ..options import Options
from ..sets.base import ConvexSet
from ..sets.box import Box
from ..solution import History, Solution
from ..status import Status
from .implicit import CYCLES
from .problem import describe, is_user_written
from .unrolled import REPLAYED, unroll
from .user_written import check_tensors_are_known


def run(
    z: Tensor,
    sets: Sequence[ConvexSet],
    divergence: Divergence | None,
    options: Options,
    axes: int,
    duals: Sequence[Tensor] | None,
    history: bool,
) -> Solution:
    """Project each sample, the last `axes` axes of `z`, by cycling over the sets."""
    if options.method == "map" and duals is not None:
        raise ValueError(
            "warm_start does not apply to method='map', whose answer depends on where it starts"
        )
    own = [holder for holder in (*sets, divergence) if is_user_written(holder, z)]
    traced = _is_traced(z)
    if traced and (own or history):
        cause = f"the user-written {type(own[0]).__name__}" if own else "history=True"
        message = (
            f"a projection with {cause} cannot be part of a graph: call it eagerly, or under "
            "torch.compile without fullgraph=True"
        )
        if not torch.compiler.is_dynamo_compiling():
            raise NotImplementedError(message)
        torch._dynamo.graph_break(msg=message)
        return _run_eagerly(z, sets, divergence, options, axes, duals, history)
    if not sets or 0 in z.shape[-axes:]:
        return _untouched(z, sets, divergence, axes, history, options)

    layout, inputs = describe(z, sets, divergence, axes)
    inputs += [dual.detach().to(z) for dual in duals or ()]
    values = (options.method, options.stop, options.tol, options.max_cycles, options.beta)
    spec = (layout, (*values, options.order, options.gradient), history)
    if options.gradient != "unrolled" and options.method != "map":
        check_tensors_are_known(z, own)
        outputs = CYCLES(spec, inputs)
    elif traced:
        outputs = REPLAYED(spec, inputs)
    else:
        outputs = unroll(spec, inputs) if torch.is_grad_enabled() else REPLAYED(spec, inputs)
    x, _, _, status, cycles, *rest = outputs
    found = tuple([dual.detach() for dual in rest[: len(sets)]])
    records = [field.detach().movedim(z.ndim - axes, 0) for field in rest[len(sets) :]]
    return Solution(x, status, cycles, found, History(*records) if history else None)


_run_eagerly = torch._disable_dynamo(run)


def _untouched(
    z: Tensor,
    sets: Sequence[ConvexSet],
    divergence: Divergence | None,
    axes: int,
    history: bool,
    options: Options,
) -> Solution:
    """With nothing to project, an unbounded box does the checks that every sample gets."""
    if not sets and 0 not in z.shape[-axes:]:
        plain = Options("map" if options.method == "map" else "auto")
        return run(z, [Box()], divergence, plain, axes, None, history)._replace(duals=())
    cycles = z.new_zeros(z.shape[:-axes], dtype=torch.int64)
    status = cycles + int(Status.FEASIBLE if options.method == "map" else Status.CONVERGED)
    duals = tuple([z.new_zeros(each._dual_shape(z)) for each in sets])
    sums = z.new_zeros(0, *cycles.shape)
    record = History(z.new_zeros(0, *z.shape), sums, sums, sums) if history else None
    return Solution(z.clone(), status, cycles, duals, record)
