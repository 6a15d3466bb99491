"""The constants that every back end's certificates share.

Kernels import this file, so it imports no other.
"""

ROUNDING = 1e-12
"""Of a sum, relative to its terms, with room for the conditioning of what produced it."""

DISTANT = 100.0
"""An entry that is this many times the box's size beyond a bound is expected to stay on it."""
