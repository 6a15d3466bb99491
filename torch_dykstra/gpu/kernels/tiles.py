"""What the kernels share: constants, loads that broadcast, and the launch."""

import math
from collections.abc import Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any, TypeAlias

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from ...status import Status

Tile: TypeAlias = tl.tensor
"""A value inside a kernel, or a tuple of them."""
View: TypeAlias = tl.tuple
"""A tensor and its three strides, as `view` gives them."""

INTERPRETED = triton.knobs.runtime.interpret
# A constant stands to the right of a tile: Triton 3.8's interpreter would make the result constant.
INF = tl.constexpr(math.inf)
EPS = tl.constexpr(2.0**-52)
ROUNDING = tl.constexpr(1e-12)
"""The part of a sum's terms that may be lost in computing it."""
AT_UPPER, AT_LOWER, RISING, FALLING = (tl.constexpr(code) for code in (1, 2, 4, 8))
# A sample takes the largest status of its parts. That order holds for these four, and no others.
CONVERGED = tl.constexpr(Status.CONVERGED.value)
MAX_CYCLES = tl.constexpr(Status.MAX_CYCLES.value)
INFEASIBLE = tl.constexpr(Status.INFEASIBLE.value)
NOT_FINITE = tl.constexpr(Status.NOT_FINITE.value)

FUSES_PRODUCTS = False
"""A product that is fused into a reduction's first shuffle leaves each thread with its own rounding
of the sum. The threads of one sample then take different sides of a comparison."""

_binaries: ContextVar[list[Hashable] | None] = ContextVar("binaries", default=None)


def padded(size: int) -> int:
    """A tile's sides are powers of two."""
    return 1 << (max(size, 2) - 1).bit_length()


def view(tensor: Tensor, *shape: int) -> View:
    """Read a tensor in place, at any index within `shape`. Axes of length 1 broadcast."""
    strides = [0, 0, 0]
    for axis, (size, needed, stride) in enumerate(
        zip(tensor.shape, shape, tensor.stride(), strict=True)
    ):
        if size not in (1, needed):
            raise ValueError(f"a kernel needs the shape {shape}, but got {tuple(tensor.shape)}")
        strides[axis] = stride if size > 1 else 0
    return tensor, *strides


def launch(kernel: Any, count: int, load: float, outputs: Any, *rest: Any, **sizes: Any) -> None:
    """Run `count` lanes, each of which fills `load` warps."""
    lanes, warps = max(int(1 / load), 1), min(max(int(load), 1), 16)
    if INTERPRETED:
        lanes = max(lanes, 64)  # It takes as long over one lane as over many.
    with _running_on(outputs[0].device):
        program = kernel[(triton.cdiv(count, lanes),)]
        options = {"num_warps": warps, "enable_fp_fusion": FUSES_PRODUCTS}
        binary = program(tuple(outputs), *rest, count, **sizes, LANES=lanes, **options)
    if (binaries := _binaries.get()) is not None:
        # The interpreter compiles nothing.
        binaries.append((kernel, outputs[0].dtype, *sizes.items()) if INTERPRETED else binary)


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


@triton.jit
def own_lanes(count: Tile, LANES: tl.constexpr) -> Tile:
    """This program's lanes, and which exist. Spare ones repeat the last, so loads need no mask."""
    lane = tl.program_id(0).to(tl.int64) * LANES + tl.arange(0, LANES)
    return tl.minimum(lane, count - 1), lane < count


@triton.jit
def offset(index: Tile, stride: Tile) -> Tile:
    """Each factor may come as int32, which their product can overflow."""
    return tl.cast(index, tl.int64) * stride


@triton.jit
def _address(view: View, i: Tile, j: Tile, k: Tile) -> Tile:
    return view[0] + (offset(i, view[1]) + offset(k, view[3])) + offset(j, view[2])


@triton.jit
def read(view: View, i: Tile, j: Tile, k: Tile) -> Tile:
    return tl.load(_address(view, i, j, k))


@triton.jit
def read_padded(view: View, i: Tile, j: Tile, k: Tile, mask: Tile, padding: Tile) -> Tile:
    """In float64. The load's own padding would have the tensor's dtype, which may lack infinity."""
    return tl.where(mask, tl.load(_address(view, i, j, k), mask, 0).to(tl.float64), padding)


@triton.jit
def is_finite_in(value: Tile, output: Tile) -> Tile:
    """Whether it is finite once it is rounded to the dtype of `output`."""
    return tl.abs(value.to(output.dtype.element_ty)) < INF


@triton.jit
def clip(value: Tile, low: Tile, high: Tile) -> Tile:
    return tl.minimum(tl.maximum(value, low), high)


@triton.jit
def total(tile: Tile, axis: tl.constexpr) -> Tile:
    return tl.sum(tile, axis, keep_dims=True)


@triton.jit
def largest(tile: Tile, axis: tl.constexpr) -> Tile:
    return tl.max(tile, axis, keep_dims=True)


@triton.jit
def smallest(tile: Tile, axis: tl.constexpr) -> Tile:
    return tl.min(tile, axis, keep_dims=True)


@triton.jit
def some(flags: Tile, axis: tl.constexpr) -> Tile:
    return tl.max(flags.to(tl.int32), axis, keep_dims=True) > 0


@triton.jit
def anywhere(flags: Tile) -> Tile:
    return tl.max(flags.to(tl.int32)) > 0


@triton.jit
def interval_status(lower: Tile, upper: Tile) -> Tile:
    """What one interval says of its sample."""
    crossed = (lower > upper) | (lower == INF) | (upper == -INF)
    known = (lower == lower) & (upper == upper)
    return tl.where(known, tl.where(crossed, INFEASIBLE, CONVERGED), NOT_FINITE)


@triton.jit
def finite_status(value: Tile) -> Tile:
    return tl.where(tl.abs(value) < INF, CONVERGED, NOT_FINITE)


@triton.jit
def row_holds(value: Tile, low: Tile, high: Tile, y: Tile, terms: Tile, tol: Tile) -> Tile:
    """Whether a row is in its interval, and on the bound that its multiplier's sign names."""
    on_high = tl.abs(value - high) - tol * (terms + tl.abs(high)) <= 0
    on_low = tl.abs(value - low) - tol * (terms + tl.abs(low)) <= 0
    return (on_high | ((y <= 0) & (value <= high))) & (on_low | ((y >= 0) & (value >= low)))


@triton.jit
def side_of(y: Tile, low: Tile, high: Tile) -> Tile:
    """The bound that a multiplier names. An equality is always held."""
    return tl.where(y < 0, -1, tl.where((y > 0) | (low == high), 1, 0))


@triton.jit
def bound_codes(active_rows: Tile) -> Tile:
    return tl.where(active_rows > 0, AT_UPPER, tl.where(active_rows < 0, AT_LOWER, 0))
