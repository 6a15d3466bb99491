"""What the acceptance test needs beside `Residual.rows_hold`.

x is the exact projection of `shifted`, so it is stationary if that is still z - Aᵀy.
"""

from ...certificates.compiled import is_credible, is_noise, is_stationary, row_holds
from ...certificates.tolerances import EXACT
from ...jit.compiler import inline, step
from ...jit.vectors import any_of, as_scalars, minimum, splat, total, where
from ...linalg.compiled.sparse_rows import dot_and_terms
from ..rate_limits.tiles import tame
from .dual import Dual
from .unit_rows import Component, vector_count

_NOISE_MARGIN = 16
"""An entry is zeroed only if it is this far within the noise, so that it stays stationary."""


@step
def mend_drift(dual: Dual, part: Component) -> bool:
    """Put z - Aᵀy in `shifted` wherever that has drifted from it. Returns whether it had."""
    fresh, rows = dual.trial.z, part.rows
    for i in range(vector_count(part)):
        fresh[i] = tame(dual.z[i])
        dual.terms[i] = abs(dual.z[i])
    for i in range(part.height):
        y = dual.y[i]
        if y != 0:
            for entry in range(rows.starts[i], rows.starts[i + 1]):
                slot, term = rows.columns[entry], y * rows.values[entry]
                as_scalars(fresh)[slot] -= term
                as_scalars(dual.terms)[slot] += abs(term)
    has_drifted = False
    for i in range(vector_count(part)):
        is_kept = is_stationary(dual.shifted[i] - fresh[i], dual.x[i], dual.terms[i], EXACT)
        dual.shifted[i] = where(is_kept, dual.shifted[i], fresh[i])
        has_drifted |= any_of(~is_kept)
    return has_drifted


@step
def has_credible_multipliers(dual: Dual, part: Component) -> bool:
    sizes = splat(dual.x, 0)
    for i in range(vector_count(part)):
        sizes = sizes + (abs(dual.x[i]) + abs(dual.z[i]))
    size = total(sizes)
    are_credible = True
    for i in range(part.height):
        are_credible &= is_credible(dual.y[i], size)
    return are_credible


@step
def rows_hold_without_noise(dual: Dual, part: Component, tol: float) -> bool:
    """After `mend_drift`. A row whose terms all vanish passes only if they are exactly 0."""
    _zero_noise(dual, part, tol)
    for i in range(part.height):
        value, terms = dot_and_terms(part.rows, i, as_scalars(dual.trial.x))
        if not row_holds(value, dual.low[i], dual.high[i], dual.y[i], terms, tol):
            return False
    return True


@inline
def _zero_noise(dual: Dual, part: Component, tol: float) -> None:
    """Put x in the trial's, with 0 for each entry that is noise, if the limits allow it."""
    tiles = dual.trial
    for first in range(0, vector_count(part), part.steps):
        last = first + part.steps - 1
        for i in range(first, last + 1):
            x, after = dual.x[i], min(i + 1, last)
            rate_in = minimum(abs(tiles.rise[i]), abs(tiles.fall[i]))
            rate_out = minimum(abs(tiles.rise[after]), abs(tiles.fall[after]))
            keeps_rates = 2 * abs(x) <= tol * minimum(rate_out, rate_in)  # a neighbour may move too
            keeps_box = (tiles.lower[i] <= 0) & (tiles.upper[i] >= 0)
            is_small = is_noise(_NOISE_MARGIN * x, dual.terms[i])
            tiles.x[i] = where(is_small & keeps_box & keeps_rates, 0, x)
