"""The tolerances of an exported solver, which the graph chooses as it runs.

The file asks for float64, but a runtime such as TensorRT gives it float32 without a word.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..certificates.acceptance import ROUNDING
from ..model.solution import Settings
from ..options import Options
from ..solvers.rate_limits.tiles import FAR

_BEYOND_FLOAT32 = 2.0**30
"""Here float32 has no fractions."""


class Arithmetic(NamedTuple):
    """Each has the shape `(1,)`, since the old exporter computes in float32 among scalars."""

    slack: Tensor
    """By how much of its own terms a constraint may be missed."""
    aim: Tensor
    """The miss that ends a loop. One within the slack ends it only when progress stops."""
    noise: Tensor
    """The rounding of one sum, relative to its terms."""
    rounding: Tensor
    """The same, with room for what many steps add up."""
    far: Tensor
    """Stands for infinity, with room for sums of it."""

    @staticmethod
    def of(z: Tensor, settings: Settings) -> "Arithmetic":
        coarse = max(settings.slack, Options().tolerance(torch.float32))
        # The last is a tenth root, so that float32 can hold every constant in the file.
        in_float64 = [settings.slack, min(1e-11, settings.slack), 1e-14, ROUNDING, FAR**0.1]
        # In float32, rounding is some thirty times the noise, to stay below the slack.
        in_float32 = [coarse, 3e-7, 1e-7, 4e-6, 1e32**0.1]
        # It depends on the input, or the exporter would work it out, in float64.
        probe = (
            z[..., :1].isnan().flatten().any(0, keepdim=True).to(z.dtype) + _BEYOND_FLOAT32 + 0.5
        )
        fine, rough = (
            torch.tensor(t, dtype=z.dtype, device=z.device) for t in (in_float64, in_float32)
        )
        chosen = torch.where(probe.floor() < probe, fine, rough)
        # A loop may not read two views of one tensor.
        slack, aim, noise, rounding, root = (each.clone() for each in chosen.split(1))
        return Arithmetic(slack, aim, noise, rounding, root**10)
