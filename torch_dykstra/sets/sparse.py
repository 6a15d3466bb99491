"""Matrices, dense or sparse, held in a form that the rest of PyTorch accepts."""

from contextlib import suppress
from typing import Any, ClassVar

import scipy.sparse
import torch
from torch import Tensor

from ..linalg.maps import LinearMap
from ..runtime.backends import on_device
from ..runtime.private_torch import csr_indices
from .holder import TensorHolder
from .indices import RepeatedIndexError, check_compressed, checked_copy, checked_indices


class SparseMatrix(TensorHolder):
    """A fixed sparse matrix, as two dense tensors.

    Compilation, export, `deepcopy` and DistributedDataParallel each refuse some sparse tensors.
    The indices are in the state dict, but are no buffer, since weight averaging would shift them.
    They stay on the CPU, where checking them waits for no device.
    """

    _tensors: ClassVar = {"values": 0}
    values: Tensor
    indices: Tensor

    def __init__(self, values: Any, indices: Tensor, shape: tuple[int, ...]) -> None:
        super().__init__()
        self._hold("values", values, "A")
        self.indices, self.shape = indices, shape

    def __setattr__(self, name: str, value: Any) -> None:
        if name != "indices":
            super().__setattr__(name, value)
            return
        if not isinstance(value, Tensor):
            raise TypeError(f"indices must be a tensor, but got {type(value).__name__}")
        self._note_assignment(name, value)
        # An empty buffer of that name lets a loader find the indices by `get_buffer`.
        self.__dict__[name], self._buffers[name] = value, None

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.indices = self.indices  # Older pickles have a full buffer, or none.

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:  # type: ignore[override]
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[f"{prefix}indices"] = self.indices.clone()
        getattr(destination, "_metadata", {}).get(prefix[:-1], {})["shape"] = self.shape

    def _load_from_state_dict(self, state: Any, prefix: str, metadata: Any, *rest: Any) -> None:  # type: ignore[override]
        """A matrix that does not fit is refused whole."""
        try:
            self._check_loadable(state.get(f"{prefix}indices"), metadata.get("shape"), prefix[:-1])
        except ValueError as error:
            rest[-1].append(f"size mismatch for {prefix}indices: {error}.")
            return
        self.indices = self.indices.clone()
        self._buffers["indices"] = self.indices  # Torch loads only what is registered.
        super()._load_from_state_dict(state, prefix, metadata, *rest)
        self.indices = self.indices if self.indices.is_meta else self.indices.to("cpu", torch.int64)
        self._trust_assignments()

    def _check_loadable(self, indices: Any, shape: Any, label: str) -> None:
        if shape is not None and tuple(shape) != self.shape:
            raise ValueError(f"{label} has shape {self.shape}, but was saved with {tuple(shape)}")
        if isinstance(indices, Tensor) and not indices.is_meta:
            checked_copy(indices.long(), self.shape, self.values.shape[-1], label)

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
    is_ours = isinstance(matrix, SparseMatrix)
    if not is_ours and matrix.layout == torch.strided:
        return LinearMap(holder._held(name, z), None, 0, -span, span)
    label = f"the sparse {name} of {type(holder).__name__}"
    if is_ours:
        values = matrix._held("values", z)
        if values.ndim != 1:
            raise ValueError(f"the values of {label} must have one axis, but have {values.ndim}")
        indices = checked_indices(matrix.indices, matrix.shape, values.shape[0], label, z)
    else:
        values, indices = _taken_apart(matrix, label, z)
    return LinearMap(
        on_device(values, z.device), on_device(indices, z.device), matrix.shape[0], -span, span
    )


def _taken_apart(matrix: Tensor, label: str, z: Tensor) -> tuple[Tensor, Tensor]:
    """The entries of a torch matrix, added up where they share a place, and their indices."""

    def checked(indices: Tensor) -> Tensor:
        return checked_indices(indices, matrix.shape, indices.shape[-1], label, z)

    if not matrix.is_sparse:
        check_compressed(matrix, label)
    if matrix.layout == torch.sparse_csr:
        values = matrix.values()
        indices = csr_indices(matrix)
    else:
        matrix = matrix if matrix.is_sparse else matrix.to_sparse_coo()
        if not matrix.is_coalesced():
            # Coalescing would take a column beyond the last for one of the next row.
            with suppress(RepeatedIndexError):
                checked(matrix._indices())
            matrix = matrix.coalesce()
        values = matrix.values()
        indices = matrix.indices()
    try:
        return values, checked(indices)
    except RepeatedIndexError:
        summed: Any = LinearMap(values, indices).coalesced(matrix.shape[1])
        return summed.matrix, summed.indices
