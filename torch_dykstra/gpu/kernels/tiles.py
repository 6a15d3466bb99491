"""The library's constants as Triton needs them, loads that broadcast, and reductions."""

import math
from typing import NamedTuple, TypeAlias

import triton
import triton.language as tl
from torch import Tensor

from ...model import activity
from ...runtime import rounding

Tile: TypeAlias = tl.tensor
"""A value inside a kernel."""

# A constant stands to the right of a tile: Triton 3.8's interpreter would make the result constant.
INF = tl.constexpr(math.inf)
EPS = tl.constexpr(rounding.EPS)
NOISE = tl.constexpr(16 * rounding.EPS)
"""What rounding leaves of a short sum, relative to its terms."""
AT_UPPER = tl.constexpr(activity.AT_UPPER)
AT_LOWER = tl.constexpr(activity.AT_LOWER)
RISING = tl.constexpr(activity.RISING)
FALLING = tl.constexpr(activity.FALLING)
BOXED = tl.constexpr(activity.BOXED)
LINKED = tl.constexpr(activity.LINKED)


class View(NamedTuple):
    """A tensor that is read in place, at the indices `i`, `j` and `k`."""

    pointer: Tile
    i_stride: Tile
    j_stride: Tile
    k_stride: Tile


class Bounds(NamedTuple):
    lower: Tile
    upper: Tile


def padded(size: int) -> int:
    """A tile's lengths are powers of two."""
    return 1 << (max(size, 2) - 1).bit_length()


def view(tensor: Tensor, *shape: int) -> View:
    """Good for any index within `shape`. Axes of length 1 broadcast."""
    strides = [0, 0, 0]
    for axis, (size, needed) in enumerate(zip(tensor.shape, shape, strict=True)):
        if size not in (1, needed):
            raise ValueError(f"a kernel needs the shape {shape}, but got {tuple(tensor.shape)}")
        strides[axis] = tensor.stride(axis) if size > 1 else 0
    return View(tensor, *strides)


@triton.jit
def own_lanes(count: Tile, LANES: tl.constexpr) -> tuple[Tile, Tile]:
    """This program's lanes, and which exist. Spare ones repeat the last, so loads need no mask."""
    lane = tl.program_id(0).to(tl.int64) * LANES + tl.arange(0, LANES)
    return tl.minimum(lane, count - 1), lane < count


@triton.jit
def offset(index: Tile, stride: Tile) -> Tile:
    """Each factor may come as int32, which their product can overflow."""
    return tl.cast(index, tl.int64) * stride


@triton.jit
def _address(view: View, i: Tile, j: Tile, k: Tile) -> Tile:
    start = view.pointer + (offset(i, view.i_stride) + offset(k, view.k_stride))
    return start + offset(j, view.j_stride)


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
def clip(value: Tile, lower: Tile, upper: Tile) -> Tile:
    return tl.minimum(tl.maximum(value, lower), upper)


@triton.jit
def clip_to(value: Tile, bounds: Bounds) -> Tile:
    return clip(value, bounds.lower, bounds.upper)


@triton.jit
def without_noise(value: Tile, noise: Tile) -> Tile:
    """A row whose own terms all vanish is met only by exact zeros."""
    return tl.where(tl.abs(value) <= noise, 0, value)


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
    """In any lane, so that the whole program can branch on it."""
    return tl.max(flags.to(tl.int32)) > 0


@triton.jit
def activity_of(y: Tile, lower: Tile, upper: Tile) -> Tile:
    """1 if the multiplier `y` names the upper bound, -1 the lower, else 0. An equality is 1."""
    return tl.where(y < 0, -1, tl.where((y > 0) | (lower == upper), 1, 0))


@triton.jit
def onto_active(x: Tile, activity: Tile, bounds: Bounds) -> Tile:
    """`x`, but on the bound that the sign of `activity` names."""
    return tl.where(activity > 0, bounds.upper, tl.where(activity < 0, bounds.lower, x))


@triton.jit
def bound_bits(activity: Tile) -> Tile:
    return tl.where(activity > 0, AT_UPPER, tl.where(activity < 0, AT_LOWER, 0))
