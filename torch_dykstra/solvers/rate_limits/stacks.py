"""The forward pass for a long plan, one lane at a time, in about constant time for each step.

The derivative of the cost-to-come is two stacks of pieces that meet at the minimiser. A piece is
two numbers: its length and the step that made it. Each later step adds 1 to its steepness, so that
is its age. A vertical piece, or *jump*, is its height and `_JUMP`. The left stack grows up from the
start of the scratch, and the right one down from its end.
"""

from typing import NamedTuple

import numpy as np

from ...jit.compiler import inline, step
from ...jit.pointers import Pointer
from ...jit.vectors import as_scalars, lanes_of
from .tiles import STACK_SCALARS_PER_STEP, Tiles

_PIECE = 2
_JUMP = -1


class _Walk(NamedTuple):
    """Along the graph, towards larger x. To go the other way, negate x and the slope."""

    x: float
    slope: float
    ahead: int
    """The top of the stack that is walked into."""
    behind: int
    """The top of the other stack."""


@step
def find_minimisers(tiles: Tiles, first: int) -> None:
    """`first` is the index of the lane's first step, in scalars."""
    pieces = as_scalars(tiles.scratch)
    left = left_bottom = -_PIECE
    right = right_bottom = STACK_SCALARS_PER_STEP * (tiles.steps + 1)
    best = 0.0
    for k in range(tiles.steps):
        i = first + k * lanes_of(tiles.z)
        z = as_scalars(tiles.z)[i]
        low, high = as_scalars(tiles.low)[i], as_scalars(tiles.high)[i]

        # The gap that opens at the last minimiser is a new piece. Split it where z is nearest.
        start = best - as_scalars(tiles.fall)[i] if k else low
        end = best + as_scalars(tiles.rise)[i] if k else high
        best = min(max(min(max(z, low), high), start), end)
        left += _PIECE
        pieces[left], pieces[left + 1] = best - start, k
        right -= _PIECE
        pieces[right], pieces[right + 1] = end - best, k

        slope = best - z
        is_at_jump = False
        if best < low or (slope < 0 and best < high):
            walk = _Walk(best, slope, right, left)
            walk, is_at_jump = _descend(pieces, walk, right_bottom, _PIECE, k, low, high)
            best, slope, right, left = walk
        elif best > high or (slope > 0 and best > low):
            walk = _Walk(-best, -slope, left, right)
            walk, is_at_jump = _descend(pieces, walk, left_bottom, -_PIECE, k, -high, -low)
            best, slope = -walk.x, -walk.slope
            left, right = walk.ahead, walk.behind

        # What lies beyond a limit is dropped, and the slope that is left becomes a jump.
        if slope < 0:
            right = right_bottom
            left += _PIECE
            pieces[left], pieces[left + 1] = -slope, _JUMP
        elif slope > 0:
            left = left_bottom
            right -= _PIECE
            pieces[right], pieces[right + 1] = slope, _JUMP
        as_scalars(tiles.x)[i] = best
        as_scalars(tiles.activity)[i] = is_at_jump or slope != 0 or low >= high


@inline
def _descend(
    pieces: Pointer, walk: _Walk, bottom: int, stride: int, k: int, low: float, high: float
) -> tuple[_Walk, bool]:
    """Go to the minimiser on [low, high], and say whether it is inside a jump.

    The pieces that are passed move from the stack ahead, which ends at `bottom`, to the one behind.
    """
    x, slope, ahead, behind = walk
    while ahead != bottom:
        size, made_at = pieces[ahead], pieces[ahead + 1]
        if made_at == _JUMP:
            wanted = -slope if x >= low else np.inf
        else:
            steepness = k + 1 - made_at
            root = x - slope / steepness
            goal = min(max(root, low), high)
            wanted = goal - x
        passed = max(min(size, wanted), 0.0)
        behind += stride
        if wanted < size:
            pieces[ahead] = size - passed
            pieces[behind], pieces[behind + 1] = passed, made_at
            if made_at == _JUMP:
                return _Walk(x, max(slope, 0.0), ahead, behind), True
            return _Walk(goal, (goal - root) * steepness, ahead, behind), False
        ahead += stride
        pieces[behind], pieces[behind + 1] = passed, made_at
        if made_at == _JUMP:
            slope += passed
        else:
            x += passed
            slope += steepness * passed
    return _Walk(min(max(x, low), high), slope, ahead, behind), False
