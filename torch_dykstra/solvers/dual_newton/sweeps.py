"""Hildreth's sweeps, which are Dykstra's cycles over the rows, with the box met after each row.

Over a plain box they find which of many rows are active more cheaply than Newton's steps do.
"""

from typing import NamedTuple

from ...jit.compiler import inline, step
from ...jit.pointers import Pointer
from ...jit.tasks import stopped
from ...jit.vectors import as_scalars
from ...linalg.compiled.sparse_rows import dot
from .dual import Dual, Residual, find_residual, update_x
from .unit_rows import Component

_FEW_ROWS = 16
"""Newton's steps sort out so many in no time."""
_NEAR = 1e-3
"""At this relative residual, as after a warm start, the active rows are mostly known."""
_REDUCTION = 2e-4
"""A block has settled once a sweep changes its multipliers by this share of the first residual."""
_RELAXATION = 1.6
"""Over-relaxation speeds up the slow modes. It must be below 2."""
_FULL_SWEEP_PERIOD = 8
"""The sweeps in between visit only the rows that moved in the last."""

_LEAST_BLOCK = 768
"""In rows. Blocks settle one at a time, so that a hard spot delays no others."""
_FRONTS_PER_BLOCK = 8
"""A block must be much longer than the seam at which it meets the next."""
_MOST_UNSETTLED = 2
"""Blocks that may fail to settle before the sweeps end."""
_SETTLED_PER_UNSETTLED = 4
"""So many blocks that settle excuse one more that does not."""

_WIDE_FRONT = 1000
"""Below this the next solver's factor is cheap. Above it, sweeps are the better hope."""
_MOST_SWEEPS = 400
_MOST_SWEEPS_IF_WIDE = 1200
"""Of one block."""
_SLOW = 0.02
"""Sweeps that leave more than this share of the residual show that the rows are ill conditioned."""
_MODEST_ROWS = 100
"""Newton's steps cope with so many rows, even if they are."""


class Sweeps(NamedTuple):
    front: int
    """See `components.Sizes`."""
    moved: Pointer
    """Room for a list of rows."""
    queue: Pointer


@inline
def are_worthwhile(part: Component, residual: Residual) -> bool:
    is_far = residual.largest > _NEAR * residual.scale
    return part.steps == 1 and part.height > _FEW_ROWS and is_far


@step
def approach(sweeps: Sweeps, dual: Dual, part: Component, before: Residual, tol: float) -> Residual:
    """Sweep each block of neighbouring rows until it settles, and then each seam between two."""
    length = max(_LEAST_BLOCK, _FRONTS_PER_BLOCK * sweeps.front)
    blocks = (part.height + length - 1) // length
    unsettled = 0
    for done in range(2 * blocks - 1):
        first = done * length if done < blocks else (done - blocks) * length + length // 2
        last = min(first + length, part.height)
        unsettled += not _settle(sweeps, dual, part, first, last, _REDUCTION * before.largest)
        if unsettled > _MOST_UNSETTLED + (done + 1 - unsettled) // _SETTLED_PER_UNSETTLED:
            break
    update_x(dual, part)
    return find_residual(dual, part, tol)


@inline
def favour_a_factor(sweeps: Sweeps, part: Component, before: Residual, after: Residual) -> bool:
    """Whether the next solver, which factorises the whole KKT system, would now be quicker."""
    is_slow = after.largest > _SLOW * before.largest
    return is_slow and part.height > _MODEST_ROWS and sweeps.front < _WIDE_FRONT


@step
def _settle(
    sweeps: Sweeps, dual: Dual, part: Component, first: int, last: int, accuracy: float
) -> bool:
    """Sweep the rows from `first` to before `last`. Returns whether they settled."""
    is_full = True
    moved_count = 0
    for sweep in range(1, _MOST_SWEEPS if sweeps.front < _WIDE_FRONT else _MOST_SWEEPS_IF_WIDE):
        visits = last - first if is_full else moved_count
        moved_count = 0
        squares = 0.0
        for visit in range(visits):
            row = first + visit if is_full else sweeps.moved[visit]
            change = _relax(dual, part, row)
            if change != 0:
                _shift(dual, part, row, change)
                sweeps.moved[moved_count] = row
                moved_count += 1
                squares += change * change
        is_still = not squares > accuracy * accuracy
        if (is_still and is_full) or stopped(sweeps.queue):
            return True
        is_full = is_still or sweep % _FULL_SWEEP_PERIOD == 0
    return False


@inline
def _relax(dual: Dual, part: Component, row: int) -> float:
    """Hildreth's update of one multiplier, over-relaxed. Returns its change.

    An active row's multiplier moves by `_RELAXATION` times its residual, but never past 0.
    """
    old = dual.y[row]
    value = dot(part.rows, row, as_scalars(dual.x)) + old * (1 / _RELAXATION)
    new = dual.y[row] = _RELAXATION * (value - _clip(value, dual.low[row], dual.high[row]))
    return new - old


@inline
def _shift(dual: Dual, part: Component, row: int, change: float) -> None:
    """Bring z - Aᵀy and x up to date with that change."""
    rows, shifted, x = part.rows, as_scalars(dual.shifted), as_scalars(dual.x)
    lower, upper = as_scalars(dual.trial.low), as_scalars(dual.trial.high)
    for entry in range(rows.starts[row], rows.starts[row + 1]):
        slot = rows.columns[entry]
        value = shifted[slot] = shifted[slot] - change * rows.values[entry]
        x[slot] = _clip(value, lower[slot], upper[slot])


@inline
def _clip(value: float, low: float, high: float) -> float:
    """In this form it compiles to two instructions, and no branch."""
    value = value if value > low else low
    return value if value < high else high
