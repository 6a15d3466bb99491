"""Sharing memory with NumPy, while every tensor of the caller's stays resizable.

`Tensor.numpy` fixes the size of a storage for good, and `torch.from_numpy` makes one of fixed size.
That breaks `resize_` and `out=`, and FSDP, which frees a parameter by resizing its storage.
"""

import ctypes
import mmap
import sys
from collections.abc import Callable, Sequence
from typing import Any

from numpy import ascontiguousarray, ndarray
from torch import Tensor, empty_like, strided
from torch.utils.dlpack import to_dlpack

from .private_torch import from_capsule, is_zero_tensor

_WORTH_HUGE_PAGES = 2**22
"""In bytes. It is the size from which NumPy asks for them."""
_LIBC = ctypes.CDLL(None) if hasattr(mmap, "MADV_HUGEPAGE") else None
_memory_at: Callable[[int], Any] = (ctypes.c_char * sys.maxsize).from_address
"""The bytes from an address on. Whoever uses them says how many."""


def array(tensor: Tensor) -> ndarray:
    """The only way from a tensor to NumPy. The view dangles once the storage is resized."""
    if tensor.is_neg() or not tensor.data_ptr():  # Its values are not in its memory.
        if tensor.numel() and not (tensor.is_neg() or is_zero_tensor(tensor)):
            raise ValueError(
                f"a tensor of shape {tuple(tensor.shape)} has no memory: its storage was freed"
            )
        return tensor.detach().clone().numpy()
    # DLPack gives the same memory a second storage, and NumPy fixes the size of that one.
    return from_capsule(to_dlpack(tensor)).numpy()


def contents(tensor: Tensor, most: int) -> bytes | None:
    """A CPU tensor's values, to compare with another's of its shape and dtype.

    None if it is sparse, or has more than the `most` bytes.
    """
    if tensor.layout is not strided or (size := tensor.nbytes) > most:
        return None
    if tensor.is_contiguous() and not tensor.is_neg() and (address := tensor.data_ptr()):
        return _memory_at(address)[:size]
    return array(tensor.double()).tobytes()


class Views:
    """`array`, in a third of the time, for CPU tensors with the size and dtype of `like`.

    The arrays are contiguous, and have the given shape. They keep no tensor alive.
    """

    def __init__(self, like: Tensor, shape: Sequence[int]) -> None:
        self.like = like.new_empty(like.shape)
        self.shape = tuple(shape)
        self.dtype = array(self.like).dtype

    def of(self, tensor: Tensor) -> ndarray:
        if tensor.is_contiguous() and not tensor.is_neg() and (address := tensor.data_ptr()):
            return ndarray(self.shape, self.dtype, _memory_at(address))
        return ascontiguousarray(array(tensor)).reshape(self.shape)

    def new(self) -> tuple[Tensor, ndarray]:
        """An empty tensor, and its array."""
        tensor = empty_like(self.like)
        if address := tensor.data_ptr():  # Under a dispatch mode it may have no memory.
            return tensor, ndarray(self.shape, self.dtype, _memory_at(address))
        return tensor, self.of(tensor)


def output_like(like: Tensor) -> Tensor:
    """Empty and contiguous, for a kernel that is so quick that a copy of its answer would show."""
    output = like.new_empty(like.shape)
    if _LIBC is not None and output.nbytes >= _WORTH_HUGE_PAGES:
        # Torch does not ask, and the faults of small pages would take longer than the kernel.
        skipped = -output.data_ptr() % mmap.PAGESIZE
        start = ctypes.c_void_p(output.data_ptr() + skipped)
        _LIBC.madvise(start, ctypes.c_size_t(output.nbytes - skipped), mmap.MADV_HUGEPAGE)
    return output


def resizable(tensor: Tensor) -> Tensor:
    """The tensor, or a copy if NumPy owns its memory."""
    return tensor if tensor.untyped_storage().resizable() else tensor.clone()
