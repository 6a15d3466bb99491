"""A polyhedron with one batch axis and one block of rows, in float64: what the solvers take."""

import math
import os
from collections.abc import Sequence

import torch
from torch import Tensor

from .form import Polyhedron
from .rows import Rows


def per_sample(tensor: Tensor, batch: Sequence[int], rank: int) -> Tensor:
    """`tensor` with `rank` trailing axes, after one that is the batch, or 1 if it is shared."""
    shape = tensor.shape
    leading = len(shape) - rank
    if leading <= 0:
        return tensor.view((1,) * (1 - leading) + shape)
    if leading == 1 == shape[0]:
        return tensor
    if all(size == 1 or step == 0 for size, step in zip(shape[:leading], tensor.stride())):  # noqa: B905
        return tensor[(0,) * leading][None]
    if len(batch) == 1:
        return tensor
    return tensor.expand(*batch, *shape[leading:]).reshape(math.prod(batch), *shape[leading:])


def spread(tensor: Tensor, batch: Sequence[int], shape: Sequence[int]) -> Tensor:
    """`tensor` as a contiguous float64 `(1 or batch, *shape)`."""
    tensor = per_sample(tensor, batch, len(shape))
    if tensor.shape[1:] != shape:
        tensor = tensor.expand(-1, *shape)
    return tensor.double().contiguous()


def stack(polyhedron: Polyhedron, batch: Sequence[int], sample: Sequence[int]) -> Polyhedron:
    lower, upper, rise, fall = (
        t if t is None else spread(t, batch, sample) for t in polyhedron[:4]
    )
    previous = polyhedron.previous
    if previous is not None:
        previous = spread(previous, batch, (*sample[:-2], sample[-1]))
    rows = stack_matrices(polyhedron.blocks, batch, sample, rise is not None)
    bounds = []
    for side, infinity in ((1, -math.inf), (2, math.inf)):
        parts = [_bound(block, side, infinity, batch, sample) for block in polyhedron.blocks]
        bounds.append(_concatenate(parts, 1))
    rows = Rows._make((rows.matrix, *bounds, *rows[3:]))
    return Polyhedron(lower, upper, rise, fall, previous, (rows,))


def _bound(
    block: Rows, side: int, infinity: float, batch: Sequence[int], sample: Sequence[int]
) -> Tensor:
    bound, shape = block[side], block.shape(sample)
    if isinstance(bound, Tensor):
        return spread(bound, batch, shape).flatten(1)
    return block.matrix.new_full((1, math.prod(shape)), infinity, dtype=torch.float64)


def stack_matrices(
    blocks: Sequence[Rows], batch: Sequence[int], sample: Sequence[int], sparse: bool
) -> Rows:
    """One matrix over the flattened sample. It is dense only if every block is, and fills it."""
    axes = len(sample)
    if not sparse and all(block.indices is None and block.span == axes for block in blocks):
        matrices = [per_sample(block.matrix, batch, 2) for block in blocks]
        height = sum(block.height for block in blocks)
        check_memory(max(each.shape[0] for each in matrices), height, math.prod(sample))
        matrix = _concatenate([each.double() for each in matrices], 1).contiguous()
        return Rows(matrix, None, None, None, height, -axes, axes)
    values, indices, height = [], [], 0
    for block in blocks:
        own, places = _entries(block, batch, sample)
        values.append(own.double())
        indices.append(torch.stack([places[0] + height, places[1]]))
        height += math.prod(block.shape(sample))
    matrix = _concatenate(values, 1).contiguous()
    return Rows(matrix, None, None, _concatenate(indices, 1), height, -axes, axes)


def _entries(
    block: Rows, batch: Sequence[int], sample: Sequence[int]
) -> tuple[Tensor, tuple[Tensor, Tensor]]:
    """The block's entries, repeated at each place in the sample where the block holds."""
    places = block.shape(sample)[:-1]
    if block.indices is None:
        matrix = per_sample(block.matrix, batch, len(places) + 2)
        check_memory(matrix.shape[:-2].numel(), *matrix.shape[-2:])
        row, column = (matrix != 0).flatten(0, -3).any(0).nonzero().unbind(1)
        values = matrix[..., row, column]
    else:
        values, (row, column) = per_sample(block.matrix, batch, len(places) + 1), block.indices
    if not places:
        return values, (row, column)
    count, device = math.prod(places), values.device
    variables = block.columns(torch.arange(math.prod(sample), device=device).view(sample))
    rows = torch.arange(count, device=device)[:, None] * block.height + row
    values = values.expand(-1, *places, -1).flatten(1)
    return values, (rows.flatten(), variables[..., column].flatten())


def _concatenate(parts: Sequence[Tensor], axis: int) -> Tensor:
    if len(parts) == 1:
        return parts[0]
    count = max(part.shape[0] for part in parts)
    return torch.cat([part.expand(count, *part.shape[1:]) for part in parts], axis)


def select(stacked: Polyhedron, samples: Tensor) -> Polyhedron:
    """The polyhedron of some of the samples."""
    (rows,) = stacked.blocks
    limits = [pick(limit, samples) for limit in stacked[:5]]
    rows = Rows._make((*(pick(tensor, samples) for tensor in rows[:3]), *rows[3:]))
    return Polyhedron._make((*limits, (rows,)))


def pick(tensor: Tensor | None, samples: Tensor) -> Tensor | None:
    return tensor if tensor is None or tensor.shape[0] == 1 else tensor[samples]


def check_memory(count: int, height: int, width: int) -> None:
    """Refuse at once what would otherwise end with the system killing the process."""
    # The solvers hold a float64 copy of every matrix, and up to four more of the one in hand.
    needed = 8 * (count + 4) * height * width
    if needed > 2**30 and needed > _installed_memory():
        matrices = "a dense matrix" if count == 1 else f"{count:,} dense matrices"
        raise MemoryError(
            f"{matrices} of {height:,} × {width:,} would take {needed / 2**30:,.0f} GiB to solve, "
            f"but this machine has {_installed_memory() / 2**30:,.0f} GiB. Pass A as a sparse "
            "matrix, or as one (m, n) matrix shared by the batch"
        )


def _installed_memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows, which fails an allocation that is too large
        return math.inf
