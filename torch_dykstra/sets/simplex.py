"""Non-negative entries with a fixed sum."""

import math
from typing import ClassVar

import torch
from torch import Tensor

from ..linalg.maps import SUM, LinearMap
from ..model.problem import Constraint, Interval
from .arguments import Values, check_fits, fits
from .base import CompositeSet, worst


class Simplex(CompositeSet):
    """`x ≥ 0`, and `x` sums to `total` along `dim`.

    `total` broadcasts to the shape of `x.sum(dim)`, or else to that with `keepdim=True`.
    """

    _tensors: ClassVar = {"total": 1}
    total: Tensor

    def __init__(self, total: Values = 1.0, dim: int = -1) -> None:
        super().__init__()
        if isinstance(dim, bool) or not isinstance(dim, int):
            raise TypeError(f"Simplex's dim must be an integer, but got {dim!r}")
        self._hold("total", total, "Simplex's total")
        self.dim = dim

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, dim={self.dim}"

    def violation(self, x: Tensor) -> Tensor:
        span = self._span(x)
        excess = (x.sum(-span) - self._totals(x).to(x)).abs() / math.sqrt(max(x.shape[-span], 1))
        return torch.maximum(worst(-x, span), worst(excess, span - 1))

    def _span(self, z: Tensor) -> int:
        if self.dim >= z.ndim:
            raise ValueError(f"Simplex's dim is {self.dim}, but z has shape {tuple(z.shape)}")
        return -self.dim if self.dim < 0 else z.ndim - self.dim

    def _sum_shape(self, z: Tensor) -> tuple[int, ...]:
        axis = z.ndim - self._span(z)
        return (*z.shape[:axis], *z.shape[axis + 1 :])

    def _totals(self, z: Tensor) -> Tensor:
        """`total`, without the summed axis."""
        total = self._held("total", z)
        span = self._span(z)
        if not fits(total.shape, self._sum_shape(z)) and total.ndim >= span:
            return total.squeeze(-span)
        return total

    def _check(self, z: Tensor) -> None:
        check_fits(self._totals(z), self._sum_shape(z), "Simplex's total", z)

    def _constraints(self, z: Tensor) -> list[Constraint]:
        axis = -self._span(z)
        total = self._totals(z).unsqueeze(-1)
        ones = LinearMap(z.new_ones(1, z.shape[axis]), None, 0, axis, 1, SUM)
        positive = Interval(z.new_zeros(()), z.new_full((), math.inf))
        return [Constraint(positive), Constraint(Interval(total, total), ones)]
