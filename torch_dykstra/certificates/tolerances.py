"""The constants of the certificates that several back ends or solvers share.

A sum's *terms* are the sum of its parts' magnitudes, such as |a|ᵀ|x| for aᵀx: the scale of its
rounding. A docstring that begins "Of ..." names what its number is a share of.

Kernels import this file, so it imports no other.
"""

ROUNDING = 1e-12
"""Of a sum, relative to its terms, with room for the conditioning of what produced it."""
EXACT = 64 * 2.0**-52
"""Of a sum, relative to its terms: what a few float64 operations leave, so the most to aim for."""
LEAST_DESCENT = 1e-9
"""Of the terms of `qᵀ ray`: a slope below this may be the ray's own error, and proves nothing."""
LARGEST_MULTIPLIER = 1e7
"""Of a unit row, relative to `x` and `z`. Much beyond it, `ROUNDING` would excuse any `x`."""
LEAST_GAP = 1e-11
"""Of its terms: the least contradiction that a ray proves, whose sums cancel to `ROUNDING`."""
MOST_CANCELLATION = 1e9
"""Of a gradient's terms, over its size. `ROUNDING` of any more would excuse a visible slope."""
MOST_FROM_MULTIPLIERS = 1e-7
"""Of the objective's largest term: the most that the rounding of `Lᵀ y` excuses. Multipliers grow
without end if the sets do not meet."""

DISTANT = 100.0
"""An entry that is this many times the box's size beyond a bound is expected to stay on it. This
only guides a solver's start, and no status depends on it."""
