"""What both kernels take for rounding. None of these decides a status."""

from ...runtime.rounding import EPS

NEGLIGIBLE = 128 * EPS
"""A violation below this part of the terms that made it is not worth a step."""
LEAST_RATE = 1e-10
"""A member whose multiplier falls more slowly than this, beside the new one's, blocks no step."""
NOISE_MARGIN = 16
"""An entry is set to 0 only if that takes so small a share of the room in its stationarity test."""
