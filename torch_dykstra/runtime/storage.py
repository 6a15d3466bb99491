"""Sharing memory with NumPy, while every tensor of the caller's stays resizable.

`Tensor.numpy` fixes the size of a storage for good, and `torch.from_numpy` makes one of fixed size.
That breaks `resize_` and `out=`, and FSDP, which frees a parameter by resizing its storage.
"""

import ctypes
import mmap
import sys
from collections.abc import Callable
from typing import Any

from numpy import ascontiguousarray, ndarray
from torch import Tensor, strided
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

    None if it is sparse, or has more than the `most` entries.
    """
    if tensor.layout is not strided or tensor.numel() > most:
        return None
    if tensor.is_contiguous() and not tensor.is_neg() and (address := tensor.data_ptr()):
        return _memory_at(address)[: tensor.nbytes]
    return array(tensor.double()).tobytes()


def viewer(like: Tensor) -> Callable[[Tensor], ndarray]:
    """`array`, in a third of the time, for CPU tensors with the size and dtype of `like`.

    The arrays are contiguous, and have its shape. They keep no tensor alive.
    """
    shape = tuple(like.shape)
    dtype = array(like).dtype

    def view(tensor: Tensor) -> ndarray:
        if tensor.is_contiguous() and not tensor.is_neg() and (address := tensor.data_ptr()):
            return ndarray(shape, dtype, _memory_at(address))
        return ascontiguousarray(array(tensor)).reshape(shape)

    return view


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
