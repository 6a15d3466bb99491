"""Linear inequalities and equalities."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..arguments import Values, as_tensor, check_fits, fits
from ..polyhedron import Polyhedron, Rows, Share
from .base import PolyhedralSet, on_device, worst
from .sparse import SparseMatrix, entries, is_sparse


class LinearSet(PolyhedralSet):
    """`lower ≤ A x ≤ upper`, on the last `ndim` axes of `x`, flattened."""

    A: Tensor | SparseMatrix
    _bound_names: tuple[str | None, str]

    def __init__(self, A: Any, ndim: int, **bounds: Values) -> None:
        super().__init__()
        kind = type(self).__name__
        if isinstance(ndim, bool) or not isinstance(ndim, int):
            raise TypeError(f"{kind}' ndim must be an integer, but got {ndim!r}")
        if ndim < 1:
            raise ValueError(f"{kind}' ndim must be at least 1, but got {ndim}")
        self.ndim = ndim
        self.A = SparseMatrix.wrap(A, f"{kind}' A") if is_sparse(A) else as_tensor(A, f"{kind}' A")
        shape = tuple(self.A.shape)
        if len(shape) < 2:
            raise ValueError(
                f"{kind}' A must have shape (..., m, n), but has shape {shape}; "
                "a single row has shape (1, n)"
            )
        for name, value in bounds.items():
            bound = as_tensor(value, f"{kind}' {name}")
            if not fits(bound.shape[-1:], shape[-2:-1]):
                raise ValueError(
                    f"{kind}' {name} has shape {tuple(bound.shape)}, but A has shape {shape}, "
                    f"so it must broadcast to (..., {shape[-2]})"
                )
            setattr(self, name, bound)

    def extra_repr(self) -> str:
        return super().extra_repr() + (f", ndim={self.ndim}" if self.ndim != 1 else "")

    def violation(self, x: Tensor) -> Tensor:
        rows = self._rows(x)
        values = rows.apply(x.double())
        assert rows.upper is not None
        excess = values - rows.upper
        if rows.lower is not None:
            excess = torch.maximum(excess, rows.lower - values)
        # A row of zeros is either met, or infinitely far from being met.
        return worst(torch.where(excess <= 0, 0, excess / rows.norms()), 1).to(x.dtype)

    def _rows(self, z: Tensor) -> Rows:
        A, (lower, upper) = self.A, self._bound_names
        matrix, indices = entries(A)
        return Rows(
            on_device(matrix, z),
            None if lower is None else on_device(getattr(self, lower), z),
            on_device(getattr(self, upper), z),
            None if indices is None else on_device(indices, z),
            A.shape[-2],
            -self.ndim,
            self.ndim,
        )

    def _check(self, z: Tensor) -> None:
        kind, shape = type(self).__name__, self.A.shape
        leading, width = z.shape[: -self.ndim], math.prod(z.shape[-self.ndim :])
        if shape[-1] != width or not fits(shape[:-2], leading):
            raise ValueError(
                f"{kind}' A has shape {tuple(shape)}, but with z of shape {tuple(z.shape)} it "
                f"must have {width} columns, and leading axes that broadcast to {tuple(leading)}"
            )
        for name in self._bound_names:
            if name is not None:
                check_fits(getattr(self, name), (*leading, shape[-2]), f"{kind}' {name}", z)

    def _polyhedron(self, z: Tensor) -> Polyhedron:
        return Polyhedron(None, None, None, None, None, (self._rows(z),))

    def _dual(self, share: Share) -> Tensor:
        return share.rows[0]

    def _dual_shape(self, z: Tensor) -> Sequence[int]:
        return (*z.shape[: -self.ndim], self.A.shape[-2])

    def _multipliers(self, dual: Tensor) -> list[Tensor]:
        return [dual]


class Halfspaces(LinearSet):
    """`A x ≤ b`.

    `A` is `(..., m, n)` and dense, or `(m, n)` and sparse (torch or SciPy). It acts on the last
    `ndim` axes of `x`, flattened. `b` broadcasts to `(..., m)`.
    """

    b: Tensor
    _bound_names = (None, "b")

    def __init__(self, A: Any, b: Values, ndim: int = 1) -> None:
        super().__init__(A, ndim, b=b)


class Hyperplanes(LinearSet):
    """`A x = b`. The shapes are those of `Halfspaces`, and the rows may be dependent."""

    b: Tensor
    _bound_names = ("b", "b")

    def __init__(self, A: Any, b: Values, ndim: int = 1) -> None:
        super().__init__(A, ndim, b=b)


class Slabs(LinearSet):
    """`lower ≤ A x ≤ upper`. A row may be one-sided, free or an equality.

    The shapes are those of `Halfspaces`.
    """

    lower: Tensor
    upper: Tensor
    _bound_names = ("lower", "upper")

    def __init__(self, A: Any, lower: Values, upper: Values, ndim: int = 1) -> None:
        super().__init__(A, ndim, lower=lower, upper=upper)
