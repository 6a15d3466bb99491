"""What a route hands back to the layer."""

from typing import NamedTuple

from torch import Tensor


class History(NamedTuple):
    """A record of every cycle. Each field has a leading cycle axis; entry 0 is after cycle 1."""

    x: Tensor
    """The iterate."""
    dual_value: Tensor
    """Birgin and Raydan's c, which rises to the squared distance."""
    increment_change: Tensor
    """Their c_I: the squared change of the increments in one cycle."""
    increment_total: Tensor
    """Their c_L: the running sum of c_I."""


class Solution(NamedTuple):
    x: Tensor
    status: Tensor
    cycles: Tensor
    duals: tuple[Tensor, ...]
    history: History | None = None
