"""The launch of a kernel, and a record of the binaries that were launched."""

from collections.abc import Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

import numpy as np
import torch
import triton
from torch import Tensor

INTERPRETED = triton.knobs.runtime.interpret
INTERPRETED_LANES = 64
"""The interpreter takes as long over one lane as over many."""
MOST_WARPS = 16
"""With more, a thread could not have 128 of a block's 65,536 registers."""
FUSES_PRODUCTS = False
"""A product that is fused into a reduction's first shuffle leaves each thread with its own rounding
of the sum. The threads of one sample then disagree about a comparison."""

_binaries: ContextVar[list[Hashable] | None] = ContextVar("binaries", default=None)


def launch(
    kernel: triton.JITFunction,
    like: Tensor,
    count: int,
    warps_per_lane: float,
    *arguments: object,
    **constants: int,
) -> None:
    """Run `kernel(*arguments, count, **constants, LANES)` in `count` lanes, on `like`'s device."""
    lanes = max(int(1 / warps_per_lane), INTERPRETED_LANES if INTERPRETED else 1)
    warps = min(max(int(warps_per_lane), 1), MOST_WARPS)
    options = {"LANES": lanes, "num_warps": warps, "enable_fp_fusion": FUSES_PRODUCTS}
    with _running_on(like.device):
        program = kernel[(triton.cdiv(count, lanes),)]
        binary = program(*arguments, count, **constants, **options)
    if (binaries := _binaries.get()) is not None:
        # The interpreter compiles nothing.
        binaries.append((kernel, like.dtype, *constants.items()) if INTERPRETED else binary)


@contextmanager
def recording() -> Iterator[list[Hashable]]:
    """The binaries that are launched inside the block.

    Triton compiles anew for other dtypes, and for sizes, strides or addresses of another alignment.
    """
    binaries: list[Hashable] = []
    token = _binaries.set(binaries)
    try:
        yield binaries
    finally:
        _binaries.reset(token)


def _running_on(device: torch.device) -> AbstractContextManager[object]:
    # The interpreter computes in NumPy, which would warn of the infinities in masked lanes.
    return torch.cuda.device(device) if device.type == "cuda" else np.errstate(all="ignore")
