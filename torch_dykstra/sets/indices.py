"""The check of a sparse matrix's indices, which the kernels follow without looking.

It runs at every call, since an edit through `.data` or NumPy leaves no trace.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..autodiff.routine import LIBRARY
from ..runtime.private_torch import is_onnx_export, is_opaque
from ..runtime.storage import array


class RepeatedIndexError(ValueError):
    """Two entries share a place."""


def checked_indices(
    indices: Tensor, shape: Sequence[int], count: int, label: str, z: Tensor
) -> Tensor:
    """A copy, out of reach of later edits, of the places of `count` entries in a matrix."""
    if is_onnx_export():  # The runtime checks every index that it follows.
        return indices
    check = _OPERATOR if is_opaque(z) else checked_copy
    return check(indices, shape, count, label)


def checked_copy(indices: Tensor, shape: Sequence[int], count: int, label: str) -> Tensor:
    if indices.shape != (2, count) or indices.dtype != torch.int64:
        raise ValueError(
            f"{label} has {count} entries, so its indices must be int64 of shape (2, {count}), "
            f"but are {indices.dtype} of shape {tuple(indices.shape)}"
        )
    copy = indices.clone(memory_format=torch.contiguous_format)
    places = array(copy if copy.is_cpu else copy.cpu())
    height, width = shape
    # Unsigned, a negative index is too large.
    last_row, last_column = places.view(np.uint64).max(1, initial=0).tolist()
    if count and (last_row >= height or last_column >= width):
        outside = ((places < 0) | (places >= [[height], [width]])).any(0)
        raise ValueError(
            f"{label} has shape {(height, width)}, but its indices put an entry at "
            f"{tuple(places[:, outside.argmax()].tolist())}"
        )
    flat = places[0] * width + places[1]
    if np.count_nonzero(flat[1:] <= flat[:-1]):
        flat.sort()
        if len(repeated := flat[1:][flat[1:] == flat[:-1]]):
            raise RepeatedIndexError(
                f"the indices of {label} put two entries at {divmod(int(repeated[0]), width)}"
            )
    return copy


def check_compressed(matrix: Tensor, label: str) -> None:
    """Torch writes wherever the pointers of a compressed matrix lead, and does not check them."""
    by_row = matrix.layout in (torch.sparse_csr, torch.sparse_bsr)
    starts = (matrix.crow_indices() if by_row else matrix.ccol_indices()).cpu()
    others = matrix.col_indices() if by_row else matrix.row_indices()
    values = matrix.values()
    count = len(values)
    ends = starts[:1].tolist() + starts[-1:].tolist()
    if len(others) != count or ends != [0, count] or (starts[1:] < starts[:-1]).any():
        raise ValueError(
            f"{label} has {count} entries, so it must have as many indices, and its "
            f"{'crow' if by_row else 'ccol'}_indices must rise from 0 to {count}"
        )


# As an operator, the check stays in a compiled or exported program.
LIBRARY.define(
    "checked_indices(Tensor indices, SymInt[] shape, SymInt count, str label) -> Tensor",
    tags=[torch.Tag.cudagraph_unsafe],
)
LIBRARY.impl("checked_indices", checked_copy, "CompositeExplicitAutograd")
torch.library.register_fake(
    "torch_dykstra::checked_indices",
    lambda indices, *_: indices.new_empty(indices.shape),
    lib=LIBRARY,
)
_OPERATOR = torch.ops.torch_dykstra.checked_indices.default
