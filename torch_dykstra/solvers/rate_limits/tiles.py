"""How the compiled programme holds its plans, and what stands for infinity in them.

A *tile* is one vector of actuators over the whole horizon.
"""

from typing import Any, NamedTuple

from ...jit.compiler import inline, step
from ...jit.pointers import Arena, Pointer, as_table, as_type_of, floats
from ...jit.vectors import LANES, as_vectors, clip, lanes_of, maximum, minimum, splat, where
from ...model.activity import FALLING, RISING

FAR = 1e290
"""Stands for infinity in float64 where a position must stay finite, with room for sums of it."""
_FAR_IN_FLOAT32 = 1e32
POSITION_ROUNDING = 4
"""Epsilons of its terms by which a position may be off."""
SLOPE_ROUNDING = 16
"""The same for a slope or a residual, which is a sum of differences of positions."""
GROUP = 6
"""So many tiles take each step together, which hides the latency of each one's."""
SHORT_HORIZON = 16
"""Per lane in use, the steps up to which points are quicker than stacks."""
SCRATCH_PER_STEP = 6
"""Vectors: a step adds two points, of three fields each."""
SCRATCH_PER_TILE = 5
"""Vectors: the slope at the minimiser, and the two points that bracket the next one."""
STACK_SCALARS_PER_STEP = 16
"""The two stacks of `stacks.py` gain at most eight pieces in a step, of two numbers each."""
_FEWEST_LANES = 4
"""Of any vector: float64 in 32 bytes."""
_DWARFED = 1e-7
"""Beside the ceiling, a number this much smaller is lost in the rounding of float32."""


class Tiles(NamedTuple):
    """Step `k` of tile `t` is the vector at `t * steps + k` of each field."""

    steps: int
    has_previous: bool
    """Whether the first step has a rate limit, from a previous command."""
    z: Pointer
    lower: Pointer
    upper: Pointer
    rise: Pointer
    fall: Pointer
    low: Pointer
    """With `high`, the interval that is within reach."""
    high: Pointer
    x: Pointer
    """After the forward pass, each step's minimiser. At the end, the answer."""
    activity: Pointer
    """After the forward pass, 1 where a limit stops the minimiser. At the end, the active bits."""
    scratch: Pointer


@step
def new_tiles(arena: Arena, count: int, steps: int, has_previous: bool, like: Pointer) -> Tiles:
    """In the dtype of `like`."""
    size = count * steps
    most_lanes = 2 * LANES  # of float32
    for_points = SCRATCH_PER_TILE + SCRATCH_PER_STEP * min(steps, SHORT_HORIZON * most_lanes)
    for_stacks = STACK_SCALARS_PER_STEP // _FEWEST_LANES * (steps + 1)
    scratch_size = GROUP * for_points + for_stacks
    scratch = as_vectors(as_type_of(floats(arena, scratch_size * LANES), like))
    t = as_table(as_vectors(as_type_of(floats(arena, 9 * size * LANES), like)), size)
    return Tiles(steps, has_previous, t[0], t[1], t[2], t[3], t[4], t[5], t[6], t[7], t[8], scratch)


@inline
def read_activity(bits: Any) -> tuple[Any, Any]:
    """Whether a step is linked to the one before, and whether it is on a bound."""
    link = where(bits >= FALLING, FALLING, where(bits >= RISING, RISING, 0))
    return link != 0, bits != link


@inline
def epsilon(like: Any) -> float:
    """Of its dtype. Only a vector of float32 has more than `LANES` lanes."""
    return 2.0**-23 if lanes_of(like) > LANES else 2.0**-52


@inline
def far(like: Any) -> float:
    return _FAR_IN_FLOAT32 if lanes_of(like) > LANES else FAR


@inline
def ceiling(like: Any) -> float:
    """The largest magnitude that vanishes beside `far`."""
    return far(like) * epsilon(like) / 8


@inline
def tame(z: Any) -> Any:
    """z, clipped to the ceiling. `is_tame` then tells whether that changed the answer."""
    limit = ceiling(z)
    return clip(z, -limit, limit)


@step
def is_tame(tiles: Tiles, tile: int) -> Any:
    """The lanes whose answer for `tame(z)` is also that for `z`.

    Entries that dwarf all the others go as far as the limits allow, however large they are, unless
    some pull against each other.
    """
    upward = downward = answer = splat(tiles.z, 0)
    for i in range(tile * tiles.steps, (tile + 1) * tiles.steps):
        upward = maximum(tiles.z[i], upward)
        downward = maximum(-tiles.z[i], downward)
        answer = maximum(abs(tiles.x[i]), answer)
    limit = ceiling(answer)
    is_unopposed = maximum(minimum(upward, downward), answer) < _DWARFED * limit
    is_unclipped = maximum(maximum(upward, downward), answer) < 0.5 * limit
    return is_unopposed | is_unclipped
