"""Linear inequalities and equalities."""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..linalg.maps import EQUALITIES, LinearMap
from ..linalg.samples import precise
from ..model.problem import Constraint, Interval
from ..model.standard_form import is_residue
from .arguments import Values, check_fits, fits
from .base import CompositeSet, worst
from .sparse import SparseMatrix, held_map, hold_matrix


class MappedSet(CompositeSet):
    """A set with a matrix `A` on the last `ndim` axes of `x`, and a vector or two over its rows."""

    A: Tensor | SparseMatrix

    def __init__(self, A: Any, ndim: int, **vectors: Values) -> None:
        super().__init__()
        whose = self._whose()
        if isinstance(ndim, bool) or not isinstance(ndim, int):
            raise TypeError(f"{whose} ndim must be an integer, but got {ndim!r}")
        if ndim < 1:
            raise ValueError(f"{whose} ndim must be at least 1, but got {ndim}")
        self.ndim = ndim
        hold_matrix(self, "A", A, f"{whose} A")
        shape = tuple(self.A.shape)
        for name, value in vectors.items():
            self._hold(name, value, f"{whose} {name}")
            own = getattr(self, name).shape
            if not fits(own[-1:], shape[-2:-1]):
                raise ValueError(
                    f"{whose} {name} has shape {tuple(own)}, but A has shape {shape}, "
                    f"so it must broadcast to (..., {shape[-2]})"
                )

    def _whose(self) -> str:
        name = type(self).__name__
        return f"{name}'" if name.endswith("s") else f"{name}'s"

    def extra_repr(self) -> str:
        return super().extra_repr() + (f", ndim={self.ndim}" if self.ndim != 1 else "")

    def _map(self, z: Tensor) -> LinearMap:
        return held_map(self, "A", z, self.ndim)

    def _check(self, z: Tensor) -> None:
        shape = self.A.shape
        leading = z.shape[: -self.ndim]
        width = math.prod(z.shape[-self.ndim :])
        if shape[-1] != width or not fits(shape[:-2], leading):
            raise ValueError(
                f"{self._whose()} A has shape {tuple(shape)}, but with z of shape "
                f"{tuple(z.shape)} it must have {width} columns, and leading axes that "
                f"broadcast to {tuple(leading)}"
            )
        for name in self._tensors:
            if name != "A":
                check_fits(getattr(self, name), (*leading, shape[-2]), f"{self._whose()} {name}", z)


class LinearSet(MappedSet):
    """`lower ≤ A x ≤ upper`."""

    _has_row_duals = True
    _bound_names: ClassVar[tuple[str | None, str]]

    def violation(self, x: Tensor) -> Tensor:
        (((lower, upper), matrix, _, _),) = self._constraints(x)
        assert matrix is not None
        values = matrix.apply(precise(x))
        lower = torch.full_like(values, -math.inf) if lower is None else lower
        bounds = torch.stack([precise(bound).expand_as(values) for bound in (lower, upper)])
        norms = matrix.norms()
        lower, upper = bounds.masked_fill(is_residue(bounds, norms) & (norms == 0), 0)
        excess = torch.maximum(values - upper, lower - values)
        # A row of zeros is either met, or infinitely far from being met.
        return worst(torch.where(excess <= 0, 0, excess / norms), 1).to(x.dtype)

    def _constraints(self, z: Tensor) -> list[Constraint]:
        low, high = self._bound_names
        upper = self._held(high, z)
        if low == high:
            entries, indices, height, axis, span, _ = self._map(z)
            matrix = LinearMap(entries, indices, height, axis, span, EQUALITIES)
            return [Constraint(Interval(upper, upper), matrix)]
        lower = self._held(low, z) if low else None
        return [Constraint(Interval(lower, upper), self._map(z))]


class Halfspaces(LinearSet):
    """`A x ≤ b`.

    `A` is `(..., m, n)` and dense, or `(m, n)` and sparse (torch or SciPy). It acts on the last
    `ndim` axes of `x`, flattened. `b` broadcasts to `(..., m)`.
    """

    _tensors: ClassVar = {"A": 0, "b": 0}
    b: Tensor
    _bound_names = (None, "b")

    def __init__(self, A: Any, b: Values, ndim: int = 1) -> None:
        super().__init__(A, ndim, b=b)


class Hyperplanes(LinearSet):
    """`A x = b`. The shapes are those of `Halfspaces`, and the rows may be dependent."""

    _tensors: ClassVar = {"A": 0, "b": 0}
    b: Tensor
    _bound_names = ("b", "b")

    def __init__(self, A: Any, b: Values, ndim: int = 1) -> None:
        super().__init__(A, ndim, b=b)


class Slabs(LinearSet):
    """`lower ≤ A x ≤ upper`. A row may be one-sided, free or an equality.

    The shapes are those of `Halfspaces`.
    """

    _tensors: ClassVar = {"A": 0, "lower": 0, "upper": 0}
    lower: Tensor
    upper: Tensor
    _bound_names = ("lower", "upper")

    def __init__(self, A: Any, lower: Values, upper: Values, ndim: int = 1) -> None:
        super().__init__(A, ndim, lower=lower, upper=upper)
