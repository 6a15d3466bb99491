"""Sparse matrices, held in a form that the rest of PyTorch accepts."""

from typing import Any

import scipy.sparse
import torch
from torch import Tensor

from ..arguments import as_tensor
from .base import TensorHolder


def is_sparse(matrix: Any) -> bool:
    if isinstance(matrix, Tensor):
        return matrix.layout != torch.strided
    return isinstance(matrix, (SparseMatrix, scipy.sparse.spmatrix, scipy.sparse.sparray))


class SparseMatrix(TensorHolder):
    """A fixed sparse matrix, as two dense buffers.

    Compilation, export, `deepcopy` and DistributedDataParallel each refuse some sparse tensors.
    """

    values: Tensor
    indices: Tensor

    def __init__(self, values: Tensor, indices: Tensor, shape: tuple[int, ...]) -> None:
        super().__init__()
        self.values, self.indices, self.shape = values, indices, shape

    @staticmethod
    def wrap(matrix: Any, name: str) -> "Tensor | SparseMatrix":
        """Take a SciPy matrix apart. A torch one is kept, since its owner may change it."""
        if len(matrix.shape) != 2 or (isinstance(matrix, Tensor) and matrix.dense_dim()):
            raise ValueError(
                f"{name} is sparse, so it must have shape (m, n), but has {tuple(matrix.shape)}"
            )
        if isinstance(matrix, Tensor) and matrix.is_complex():
            raise TypeError(f"{name} must be real, but has dtype {matrix.dtype}")
        if isinstance(matrix, (Tensor, SparseMatrix)):
            return matrix
        rows = scipy.sparse.csr_array(matrix, copy=True)
        rows.sum_duplicates()
        indices = torch.stack(
            [torch.tensor(each, dtype=torch.int64) for each in rows.tocoo().coords]
        )
        return SparseMatrix(as_tensor(rows.data, name), indices, tuple(map(int, rows.shape)))

    def extra_repr(self) -> str:
        return f"shape={self.shape}, entries={self.values.shape[0]}"


def entries(matrix: Tensor | SparseMatrix) -> tuple[Tensor, Tensor | None]:
    """A dense matrix and None, or a sparse one's values and indices. The graph is kept."""
    if isinstance(matrix, SparseMatrix):
        return matrix.values, matrix.indices
    if matrix.layout == torch.strided:
        return matrix, None
    if matrix.layout == torch.sparse_csr:
        rows, columns = matrix.crow_indices(), matrix.col_indices()
        return matrix.values(), torch._convert_indices_from_csr_to_coo(rows, columns)
    matrix = (matrix if matrix.is_sparse else matrix.to_sparse_coo()).coalesce()
    return matrix.values(), matrix.indices()
