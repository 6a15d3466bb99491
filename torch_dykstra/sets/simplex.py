"""Non-negative entries with a fixed sum."""

import math

import torch
from torch import Tensor

from ..arguments import Values, as_tensor, check_fits, fits
from ..polyhedron import Polyhedron, Rows, Share
from .base import PolyhedralSet, on_device, worst


class Simplex(PolyhedralSet):
    """`x ≥ 0`, and `x` sums to `total` along `dim`.

    `total` broadcasts to the shape of `x.sum(dim)`, or else to that with `keepdim=True`.
    """

    total: Tensor

    def __init__(self, total: Values = 1.0, dim: int = -1) -> None:
        super().__init__()
        if isinstance(dim, bool) or not isinstance(dim, int):
            raise TypeError(f"Simplex's dim must be an integer, but got {dim!r}")
        self.total = as_tensor(total, "Simplex's total")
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
        total, span = self.total, self._span(z)
        if not fits(total.shape, self._sum_shape(z)) and total.ndim >= span:
            return total.squeeze(-span)
        return total

    def _check(self, z: Tensor) -> None:
        check_fits(self._totals(z), self._sum_shape(z), "Simplex's total", z)

    def _polyhedron(self, z: Tensor) -> Polyhedron:
        axis = -self._span(z)
        total = on_device(self._totals(z), z).unsqueeze(-1)
        row = Rows(z.new_ones(1, z.shape[axis]), total, total, None, 1, axis)
        return Polyhedron(z.new_zeros(()), z.new_full((), math.inf), blocks=(row,))

    def _dual(self, share: Share) -> Tensor:
        return share.limits + share.rows[0].movedim(-1, -self._span(share.limits))

    def _multipliers(self, dual: Tensor) -> list[Tensor]:
        # The bounds only lower the increment, and they leave the positive entries alone.
        return [dual.amax(-self._span(dual)).unsqueeze(-1)]
