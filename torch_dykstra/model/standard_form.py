"""A problem over flat samples in float64, with one box and one matrix of rows."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.maps import LinearMap
from ..linalg.samples import per_sample
from ..runtime.memory import spare_memory
from .curved import Curved
from .problem import Objective, Problem

_SURELY_FITS = 2**30
"""Bytes that are not worth the time that it takes to read the limit."""
_OF_THE_LARGEST, _OF_ITS_ROW = 1e-12, 1e-10
"""A bound below both is rounding on either scale, so may be the residue of a computed zero."""


class StandardForm(NamedTuple):
    """Each tensor is contiguous, and its first axis is the batch, or 1 if it is shared.

    A rate limit is left out: `Problem.without_rates` turns it into rows.
    """

    objective: Objective
    lower: Tensor
    upper: Tensor
    rows: LinearMap
    row_lower: Tensor
    row_upper: Tensor
    row_offset: Tensor
    """The magnitude of the offset that was moved into each row's bounds."""
    curved: list[Curved]


def stack(problem: Problem, matrix: LinearMap | None = None) -> StandardForm:
    """The problem must have one batch axis. `matrix` is its stacked rows, if they are at hand."""
    z = problem.z
    box = problem.box()
    lower, upper = spread(box.lower, z, -math.inf), spread(box.upper, z, math.inf)
    curved = [Curved(each, z.shape) for each in problem.double().curved] if problem.curved else []
    rows = matrix or stack_matrices(problem), *stack_intervals(problem)
    return StandardForm(stack_objective(problem), lower, upper, *rows, curved)


def spread(
    tensor: Tensor | None, z: Tensor, default: float = 0.0, shape: Sequence[int] | None = None
) -> Tensor:
    """A tensor that broadcasts to `z`, or to `shape` for each sample, as float64 rows."""
    shape = z.shape[1:] if shape is None else shape
    if tensor is None:
        return z.new_full((1, math.prod(shape)), default, dtype=torch.float64)
    tensor = per_sample(tensor, z.shape[:1], len(shape))
    return tensor.double().expand(-1, *shape).flatten(1).contiguous()


def stack_objective(problem: Problem) -> Objective:
    z, kind, weights, hessian, linear, divergence = problem.objective
    weights, linear = (t if t is None else spread(t, z) for t in (weights, linear))
    if hessian is not None:
        entries = per_sample(hessian.matrix, z.shape[:1], 1 + (hessian.indices is None))
        hessian = LinearMap(entries.double().contiguous(), *hessian[1:3]).coalesced(hessian.height)
    if divergence is not None:
        batch = z.shape[:1] if divergence.batch is None else divergence.batch
        divergence = divergence._replace(batch=tuple(batch), view=tuple(z.shape[1:]))
    return Objective(z.flatten(1).double().contiguous(), kind, weights, hessian, linear, divergence)


def stack_intervals(problem: Problem) -> tuple[Tensor, Tensor, Tensor]:
    """The rows' lower and upper bounds, less their offsets, and the offsets' magnitudes."""
    z = problem.z
    blocks = []
    for each in problem.rows:
        shape = each.shape(z.shape[1:])
        lower = spread(each.set.lower, z, -math.inf, shape)
        upper = spread(each.set.upper, z, math.inf, shape)
        offset = spread(each.offset, z, 0.0, shape)
        if each.offset is not None:
            lower = lower - offset
            upper = upper - offset
            offset = offset.abs()
        blocks.append((lower, upper, offset))
    if not blocks:
        return (z.new_zeros(1, 0, dtype=torch.float64),) * 3
    lower, upper, offset = (concatenate(parts) for parts in zip(*blocks, strict=True))
    return lower, upper, offset


def stack_matrices(problem: Problem, maps: Sequence[LinearMap] | None = None) -> LinearMap:
    """The rows, or the given maps, as one matrix over the flat sample.

    It is dense only if every block is dense and spans the sample, and there is no rate limit.
    """
    z = problem.z
    maps = [each.map for each in problem.rows] if maps is None else maps
    batch, sample = z.shape[:1], z.shape[1:]
    if not maps:
        return LinearMap(z.new_zeros(1, 0, math.prod(sample), dtype=torch.float64))
    if problem.rates is None and all(m.indices is None and m.span == len(sample) for m in maps):
        matrices = [per_sample(each.matrix, batch, 2) for each in maps]
        height = sum(each.height for each in maps)
        check_memory(max(len(each) for each in matrices), height, math.prod(sample))
        return LinearMap(concatenate([each.double() for each in matrices]).contiguous())
    values = []
    indices = []
    height = 0
    for each in maps:
        own, row, column = _entries(each, batch, sample)
        values.append(own.double())
        indices.append(torch.stack([row + height, column]))
        height += math.prod(each.shape(sample))
    return LinearMap(concatenate(values).contiguous(), concatenate(indices), height)


def _entries(block: LinearMap, batch: Sequence[int], sample: Sequence[int]) -> tuple[Tensor, ...]:
    """The block's entries, rows and columns, repeated wherever in the sample the block holds."""
    places = block.shape(sample)[:-1]
    if block.indices is None:
        matrix = per_sample(block.matrix, batch, len(places) + 2)
        check_memory(matrix.shape[:-2].numel(), *matrix.shape[-2:])
        row, column = (matrix != 0).flatten(0, -3).any(0).nonzero().unbind(1)
        values = matrix[..., row, column]
    else:
        values = per_sample(block.matrix, batch, len(places) + 1)
        row, column = block.indices
    if not places:
        return values, row, column
    count = math.prod(places)
    device = values.device
    variables = block.columns(torch.arange(math.prod(sample), device=device).view(sample))
    rows = torch.arange(count, device=device)[:, None] * block.height + row
    values = values.expand(-1, *places, -1).flatten(1)
    return values, rows.flatten(), variables[..., column].flatten()


def concatenate(parts: Sequence[Tensor]) -> Tensor:
    """Along the second axis. Parts that the batch shares are repeated if others are its own."""
    if len(parts) == 1:
        return parts[0]
    count = max(len(part) for part in parts)
    return torch.cat([t if len(t) == count else t.expand(count, *t.shape[1:]) for t in parts], 1)


def check_memory(count: int, height: int, width: int) -> None:
    """Refuse at once what would otherwise end with the system killing the process."""
    # The solvers hold a float64 copy of every matrix, and up to four more of the one in hand.
    needed = 8 * (count + 4) * height * width
    if needed > _SURELY_FITS:
        matrices = "a dense matrix" if count == 1 else f"{count:,} dense matrices"
        remedy = "Pass A as a sparse matrix, or as one (m, n) matrix shared by the batch"
        spare_memory(needed, f"{matrices} of {height:,} × {width:,}", remedy)


def is_residue(bounds: Tensor, norms: Tensor) -> Tensor:
    """Which of the rows' bounds, `(sides, ..., m)`, are what a cancellation left of a zero."""
    sizes = bounds.abs().nan_to_num(0.0, 0.0)
    largest = torch.nn.functional.pad(sizes.amax(0), (0, 1)).amax(-1, keepdim=True)
    is_small = sizes <= _OF_THE_LARGEST * largest
    return (sizes > 0) & is_small & (sizes <= _OF_ITS_ROW * (norms + (norms == 0)))
