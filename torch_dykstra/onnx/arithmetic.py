"""The tolerances of an exported solver, which the graph chooses as it runs.

The file asks for float64, but a runtime such as TensorRT gives it float32 without a word.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..certificates.tolerances import ROUNDING
from ..model.solution import Settings
from ..options import Options
from ..solvers.rate_limits.tiles import FAR

_AIM64, _AIM32 = 1e-11, 3e-7
"""Near the least that the loop reaches in each dtype. The last digits cost it few steps."""
_NOISE64, _NOISE32 = 1e-14, 1e-7
_ROUNDING32 = 4e-6
"""Only forty times the noise, since it must stay below float32's slack."""
_FAR32 = 1e32
_ROOT = 10
"""`far` is stored as this root of itself, so that float32 can hold every constant in the file."""
_BEYOND_FLOAT32 = 2.0**30
"""Here float32 has no fractions."""


class Arithmetic(NamedTuple):
    """Each has the shape `(1,)`, since the old exporter computes in float32 among scalars."""

    slack: Tensor
    """The residual that a constraint may have, relative to its own terms."""
    aim: Tensor
    """The residual that ends a loop. One within the slack ends it only when progress stops."""
    noise: Tensor
    """The rounding of one sum, relative to its terms."""
    rounding: Tensor
    """The same, with room for what many steps add up."""
    far: Tensor
    """Stands for infinity, with room for sums of it."""

    @staticmethod
    def of(z: Tensor, settings: Settings) -> "Arithmetic":
        slack64 = settings.slack
        slack32 = max(settings.slack, Options().tolerance(torch.float32))
        in_float64 = [slack64, min(_AIM64, slack64), _NOISE64, ROUNDING, FAR ** (1 / _ROOT)]
        in_float32 = [slack32, _AIM32, _NOISE32, _ROUNDING32, _FAR32 ** (1 / _ROOT)]
        chosen = torch.where(
            _has_float64(z),
            torch.tensor(in_float64, dtype=z.dtype, device=z.device),
            torch.tensor(in_float32, dtype=z.dtype, device=z.device),
        )
        # A loop may not read two views of one tensor.
        slack, aim, noise, rounding, root = (each.clone() for each in chosen.split(1))
        return Arithmetic(slack, aim, noise, rounding, root**_ROOT)


def _has_float64(z: Tensor) -> Tensor:
    # It depends on the input, or the exporter would work it out, in float64.
    unknown = z[..., :1].isnan().flatten().any(0, keepdim=True).to(z.dtype)
    probe = unknown + _BEYOND_FLOAT32 + 0.5
    return probe.floor() < probe
