"""Matrices, dense or sparse, held in a form that the rest of PyTorch accepts."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import scipy.sparse
import torch
from torch import Tensor

from ..backends import on_device
from ..internals import csr_indices
from ..linalg.maps import LinearMap
from .holder import TensorHolder


class SparseMatrix(TensorHolder):
    """A fixed sparse matrix, as two dense tensors.

    Compilation, export, `deepcopy` and DistributedDataParallel each refuse some sparse tensors.
    The indices are in the state dict, but are no buffer, since weight averaging would shift them.
    """

    _tensors: ClassVar = {"values": 0}
    values: Tensor
    indices: Tensor

    def __init__(self, values: Any, indices: Tensor, shape: tuple[int, ...]) -> None:
        super().__init__()
        self._hold("values", values, "A")
        self.__dict__["indices"], self.shape = indices, shape

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "indices" in self._buffers:
            self.__dict__["indices"] = self._buffers.pop("indices")

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:  # type: ignore[override]
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[f"{prefix}indices"] = self.indices.clone()

    def _load_from_state_dict(self, *arguments: Any) -> None:
        self._buffers["indices"] = self.__dict__.pop("indices").clone()
        super()._load_from_state_dict(*arguments)
        self.__dict__["indices"] = self._buffers.pop("indices")

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        if not self.values.is_meta:
            self.__dict__["indices"] = self.indices.to(self.values.device)
        return self

    def extra_repr(self) -> str:
        return f"shape={self.shape}, entries={self.values.shape[0]}"


def hold_matrix(holder: TensorHolder, name: str, matrix: Any, label: str) -> None:
    """A SciPy matrix is taken apart. A torch one is kept, since its owner may change it."""
    is_torch = isinstance(matrix, Tensor) and matrix.layout != torch.strided
    is_scipy = isinstance(matrix, (scipy.sparse.spmatrix, scipy.sparse.sparray))
    if not (is_torch or is_scipy or isinstance(matrix, SparseMatrix)):
        holder._hold(name, matrix, label)
        if getattr(holder, name).ndim < 2:
            raise ValueError(
                f"{label} must have shape (..., m, n), but has shape "
                f"{tuple(getattr(holder, name).shape)}; a single row has shape (1, n)"
            )
        return
    if len(matrix.shape) != 2 or (is_torch and matrix.dense_dim()):
        raise ValueError(
            f"{label} is sparse, so it must have shape (m, n), but has {tuple(matrix.shape)}"
        )
    if (is_torch and matrix.is_complex()) or (is_scipy and matrix.dtype.kind == "c"):
        raise TypeError(f"{label} must be real, but has dtype {matrix.dtype}")
    if is_scipy:
        rows = scipy.sparse.csr_array(matrix, copy=True)
        rows.sum_duplicates()
        indices = torch.stack([torch.from_numpy(each).long() for each in rows.tocoo().coords])
        matrix = SparseMatrix(rows.data, indices, tuple(map(int, rows.shape)))
    setattr(holder, name, matrix)


def held_map(holder: TensorHolder, name: str, z: Tensor, span: int) -> LinearMap:
    """The matrix as a map on the last `span` axes of `z`. The graph is kept."""
    matrix = getattr(holder, name)
    holder._check_known()
    if isinstance(matrix, SparseMatrix):
        values, indices = matrix._held("values", z), matrix.indices
    elif matrix.layout == torch.strided:
        return LinearMap(holder._held(name, z), None, 0, -span, span)
    elif matrix.layout == torch.sparse_csr:
        values, indices = matrix.values(), csr_indices(matrix)
    else:
        matrix = (matrix if matrix.is_sparse else matrix.to_sparse_coo()).coalesce()
        values, indices = matrix.values(), matrix.indices()
    return LinearMap(
        on_device(values, z.device), on_device(indices, z.device), matrix.shape[0], -span, span
    )
