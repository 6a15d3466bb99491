"""What the kernel works on. Every pointer is to vectors, which hold a sample in each lane.

Every increment has a *slot*: an entry of x for a box, a rate limit or a plane, and a multiplier
for a row. Rows have unit length.
"""

from typing import Any, NamedTuple

from ....jit.compiler import inline
from ....jit.pointers import Pointer, Table
from ....jit.vectors import as_scalars, maximum, minimum, splat
from ...rate_limits.tiles import Tiles

BOX, ROWS, PLANE, RATES = range(4)
KIND, SLOT, SIZE, ROW, HEIGHT, INVERSE, FIELDS = range(7)
"""A block's fields: its kind, its first slot and their number, its first row and their number,
and for a plane the first row of their pseudo-inverse."""


class Parameters(NamedTuple):
    beta: float
    plain_cycles: int
    """The most cycles of alternating projections to begin with. 0 but for a cold hybrid."""
    crosses_stalls: bool
    is_hybrid: bool
    stops_by_distance: bool
    tol: float
    slack: float
    noise: float
    ceiling: float
    budget: int
    pause: int
    """The cycle after which to give back the samples that are still running."""


class Sets(NamedTuple):
    """`lower ≤ x ≤ upper` in `n` entries, and `low ≤ A x ≤ high` in `m` compressed rows."""

    blocks: Table
    block_count: int
    n: int
    m: int
    slots: int
    starts: Pointer
    columns: Pointer
    values: Pointer
    is_shared: bool
    """Whether `values` holds one number for each entry of the matrix, and not a vector."""
    is_dense: bool
    """Whether every row has every column, in order."""
    low: Pointer
    high: Pointer
    offsets: Pointer
    """The size of what was moved into a row's bounds, which counts among its terms."""
    lower: Pointer
    upper: Pointer


class Rates(NamedTuple):
    width: int
    actuators: int
    """In the sample, which may hold several plans."""
    tiles: Tiles
    """One for each actuator. They keep the activity of the latest projection."""


class State(NamedTuple):
    z: Pointer
    x: Pointer
    start: Pointer
    """x before a cycle that is to be reviewed."""
    increments: Pointer
    normals: Pointer
    """By slot, as are the next two: the increment that the visit found."""
    moves: Pointer
    points: Pointer
    scratch: Table
    """Three rows of the size of x."""


@inline
def coefficient(sets: Sets, k: int) -> Any:
    return splat(sets.low, as_scalars(sets.values)[k]) if sets.is_shared else sets.values[k]


@inline
def dot(sets: Sets, row: int, x: Pointer) -> Any:
    value = splat(x, 0)
    for k in range(sets.starts[row], sets.starts[row + 1]):
        value = value + coefficient(sets, k) * x[sets.columns[k]]
    return value


@inline
def subtract(sets: Sets, row: int, amount: Any, x: Pointer) -> None:
    """Take `amount` times the row off x."""
    for k in range(sets.starts[row], sets.starts[row + 1]):
        j = sets.columns[k]
        x[j] = x[j] - amount * coefficient(sets, k)


@inline
def place(rates: Any, actuator: int, k: int) -> int:
    """The index in x of an actuator's step."""
    plan, column = divmod(actuator, rates.width)
    return (plan * rates.tiles.steps + k) * rates.width + column


@inline
def clamp(value: Any, low: Any, high: Any) -> Any:
    """Unlike `clip`, it keeps a NaN in `value`."""
    return minimum(high, maximum(low, value))


@inline
def peak(values: Pointer, count: int) -> Any:
    largest = splat(values, 0)
    for i in range(count):
        largest = maximum(abs(values[i]), largest)
    return largest


@inline
def distance(a: Pointer, b: Pointer, count: int) -> Any:
    """In the largest entry."""
    largest = splat(a, 0)
    for i in range(count):
        largest = maximum(abs(a[i] - b[i]), largest)
    return largest


@inline
def copy(source: Pointer, count: int, target: Pointer) -> None:
    for i in range(count):
        target[i] = source[i]
