"""Rows and curved sets, with the most that float64 can be wrong about them."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...linalg.maps import LinearMap
from ...model.curved import Curved
from ...runtime.rounding import EPS

INFLATION = 1 + 1e-6
"""Covers the rounding of sums of non-negative terms, and of the last few operations."""
SMALLEST = 1e-150
"""The square of anything smaller would underflow."""


def largest(values: Tensor) -> Tensor:
    """The largest entry of each row, and at least zero."""
    return torch.nn.functional.pad(values, (0, 1)).amax(-1, keepdim=True)


def norm(values: Tensor) -> Tensor:
    """Of each row. It neither overflows nor underflows."""
    scale = largest(values.abs())
    unit = values / scale.masked_fill(scale == 0, 1)
    return scale * torch.linalg.vector_norm(unit, dim=-1, keepdim=True)


def dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def pattern(matrix: LinearMap) -> LinearMap:
    return matrix.with_entries((matrix.matrix != 0).double())


def product_error(product: Callable[[Tensor, Any], Tensor], vector: Tensor) -> Tensor:
    """The rounding of `product(vector)`, whose second argument changes the matrix first."""
    terms = product((vector != 0).double(), pattern)
    return (terms + 2) * EPS * product(vector.abs(), LinearMap.abs)


class Rows:
    """`lower ≤ A x ≤ upper`, with the products of a `Curved`."""

    def __init__(self, matrix: LinearMap, lower: Tensor, upper: Tensor, width: int) -> None:
        self.matrix, self.lower, self.upper, self.width = matrix, lower, upper, width
        self.size = matrix.height
        self.equal = lower == upper

    def apply(self, x: Tensor, change: Any = None) -> Tensor:
        return (self.matrix if change is None else change(self.matrix)).apply(x)

    def transpose(self, y: Tensor, change: Any = None) -> Tensor:
        return (self.matrix if change is None else change(self.matrix)).transpose(y, (self.width,))

    def room(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """How far `A x` is below its upper bound and above its lower, and the error in both."""
        values = self.apply(x)
        return self.upper - values, values - self.lower, product_error(self.apply, x)

    def gain(self, free: Tensor) -> Tensor:
        """Each row's length over the `free` entries. NaN if that underflows or overflows."""
        length = self.apply(free.double(), LinearMap.square).sqrt()
        is_zero = self.apply(free.double(), pattern) == 0
        return length.where(is_zero | (length > SMALLEST) & length.isfinite(), torch.nan)


class RoundedCurved(Curved):
    def gain(self, free: Tensor) -> Tensor:
        """At least the spectral norm of `L` over the `free` entries, by Gershgorin on `LᵀL`."""
        sums = self.transpose(self.apply(free.double(), LinearMap.abs), LinearMap.abs)
        return largest(sums * free).sqrt() + SMALLEST

    def values_error(self, x: Tensor) -> Tensor:
        return norm(product_error(self.apply, x) + EPS * self.offset(x).abs())

    def projection_error(self, w: Tensor) -> Tensor:
        """The rounding that the set's own methods are allowed at `w`."""
        shaped = self._shaped(w)
        longest = max(shaped.shape[-self.module._span(shaped) :])
        extent = self.module._extent(shaped).reshape(w.shape)
        return (16 + 4 * longest) * EPS * norm(w.abs() + extent)

    def margin(self, x: Tensor, reach: Tensor | None) -> Tensor:
        """The set's margin at `L x + b`, less all rounding."""
        w = self.values(x)
        margin = self._ask(self.module._margin, w, reach)
        farthest = w if reach is None else w.abs() + reach
        return margin - self.values_error(x) - self.projection_error(farthest)

    def inward(self, x: Tensor, reach: Tensor) -> Tensor:
        return self._ask(self.module._inward, self.values(x), reach)

    def _ask(self, hook: Any, w: Tensor, reach: Tensor | None) -> Tensor:
        shaped = self._shaped(w)
        answer = hook(shaped, None if reach is None else self._shaped(reach.expand_as(w)))
        return answer.expand_as(shaped).reshape(w.shape)
