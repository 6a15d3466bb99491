"""The numbers that the loop in torch and the kernel share, so that they take the same cycles.

Kernels import this file, so it imports almost nothing.
"""

from ...runtime.rounding import EPS

# The schedule.

REVIEW_PERIOD = 8
"""Cycles between reviews. A review costs about a cycle, and makes the host wait for a device."""
FIRST_REVIEW = 4
"""One comes early, since many runs are short."""
PLAIN_CYCLES = 32
"""The longest that the hybrid stays with alternating projections."""
PROOF_CYCLE = 32
"""The cycle after which the exact solver is asked whether the sets are empty."""
PROOF_TOL = 1e-9
"""That solve need only find some point in the sets, so it is no finer than the default."""
PROOF_BUDGET = 1000
"""Its own cycles, whatever the caller's budget."""

# Rounding.

CYCLE_ROUNDING = 2 * EPS
"""Of a cycle of visits that are plain sums, relative to their terms."""
SUM_ROUNDING = 4 * EPS
"""Of `z - Σ y`, or of how far a cycle moves x, relative to their terms."""
GAIN_ROUNDING = 4
"""The gain in c has twice the product of an increment with a difference of two rounded points."""
CANCELLATION_POWER = -0.25
"""Increments that cancel excuse at most this power of the rounding, times the rounding. The cap is
there because increments also grow without end if the sets do not meet."""
STAGNATION = 0.99
"""If c_I keeps this share between reviews, the sets may miss each other by their own rounding."""

# Divergence, which too long a step size causes.

MOST_GROWTH = 1024
"""An iterate may always be this many times as large as z, or as the first iterate."""


def ceiling_for(precision: float) -> float:
    """Beyond that it is stopped at this size, while the caller's dtype still holds its square."""
    return 1e19 if precision > EPS else 1e150


# Stalls. The *pace* is the largest move of an increment in a cycle, and the *drift* that of x.

PACE_OVER_DRIFT = 4
"""A move that is this many times the drift belongs to a stall."""
LEAST_PACE = 64 * EPS
"""Relative to x. Below it, the increments are at rest."""
NEGLIGIBLE_MOVE = 16 * EPS
"""Relative to x. Such a move is rounding, and must not cut a jump short."""
HORIZON = EPS**0.5
"""Relative to `z - x`, the least pace of a stall that ends. A longer one is of empty sets."""
PROJECTION_ROUNDING = 8 * EPS
"""A set keeps its point if its projection moves by less than this, relative to the input."""
EXACT_NOISE = 2.0
"""The rounding of an exact solver's projection, relative to that of a sum."""

# Giving up. c_I is compared each time that the number of cycles doubles.

FIRST_COMPARED = 32
FIRST_GIVING_UP = 256
"""By then three doublings have been seen."""
WORTH_SAVING = 2000
"""With fewer cycles left than this, a run goes on to the end."""
STEADY = 0.01
"""c_I is constant, as in a stall, if a doubling changes it by less than this share."""
STALL_OVER_BUDGET = 2
"""A stall is hopeless if it is forecast to last this many times the cycles that are left."""
RESTING_DRIFT = 1e-3
RESTING_ROUNDING = 1e-15
"""For that, x rests if its drift is within the first share of the pace and the second of x."""
