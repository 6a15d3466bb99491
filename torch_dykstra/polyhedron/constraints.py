"""Rows and bounds as one list of constraints."""

from typing import NamedTuple

import torch
from torch import Tensor

from .rows import Rows

EPS = torch.finfo(torch.float64).eps


class Constraints(NamedTuple):
    """`low ≤ K x ≤ high` for `x` of shape `(batch, n)`. `K` is the unit rows, then the identity."""

    rows: Rows
    low: Tensor
    high: Tensor

    def apply(self, x: Tensor) -> Tensor:
        return torch.cat([self.rows.apply(x), x], -1)

    def transpose(self, y: Tensor) -> Tensor:
        on_rows, on_bounds = y[:, : self.rows.height], y[:, self.rows.height :]
        return self.rows.transpose(on_rows, on_bounds.shape) + on_bounds


class Guess(NamedTuple):
    x: Tensor
    y: Tensor
    """A multiplier per constraint, positive at `high`."""
    is_close: Tensor
    cycles: Tensor
    """What it cost."""


def largest(values: Tensor) -> Tensor:
    """Each sample's largest magnitude, as a column."""
    return values.abs().amax(-1, keepdim=True)
