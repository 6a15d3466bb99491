"""Allowances for rounding in float64."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..polyhedron import Rows

EPS = torch.finfo(torch.float64).eps
# Covers the rounding of sums of non-negative terms, and of the last few operations.
INFLATION = 1 + 1e-6
# The square of anything smaller would underflow.
SMALLEST = 1e-150


class RoundedRows:
    """Rows, with the rounding errors of their products."""

    def __init__(self, rows: Rows, z: Tensor) -> None:
        self.rows = rows._replace(matrix=rows.matrix.double())
        self._sizes = rows._replace(matrix=self.rows.matrix.abs())
        self._pattern = rows._replace(matrix=(rows.matrix != 0).double())
        shape = rows.shape(z.shape)
        self.lower = (z.new_tensor(-math.inf) if rows.lower is None else rows.lower).double()
        self.upper = (z.new_tensor(math.inf) if rows.upper is None else rows.upper).double()
        self.equal = (self.lower == self.upper).expand(shape)
        self._terms = self._pattern.apply(torch.ones_like(z))
        norms = rows.norms()
        # A length that has underflowed or overflowed proves nothing.
        self.norms = norms.where((self._terms == 0) | (norms.log10().abs() < 150), math.nan)

    def room(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """How far `A x` is below its upper bound, and above its lower bound."""
        values = self.rows.apply(x)
        return self.upper - values, values - self.lower

    def rounding(self, x: Tensor) -> Tensor:
        """A bound on the error of `A x`."""
        return (self._terms + 2) * EPS * self._sizes.apply(x.abs())

    def push(self, multipliers: Tensor, shape: Sequence[int]) -> tuple[Tensor, Tensor]:
        """`Aᵀ λ`, and a bound on its error."""
        terms = self._pattern.transpose((multipliers != 0).double(), shape)
        error = terms * EPS * self._sizes.transpose(multipliers.abs(), shape)
        return self.rows.transpose(multipliers, shape), error

    def depths(self, x: Tensor) -> list[Tensor]:
        """Lower bounds on the signed distances to both sides of each row."""
        blur = self.rounding(x)
        slacks = [room - blur for room in self.room(x)]
        return [(s / self.norms).where((self._terms > 0) | (s < 0), math.inf) for s in slacks]
