"""The cone of positive semidefinite matrices."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..linalg.dense import eigh, eigvalsh, symmetric
from ..linalg.samples import precise
from ..model.problem import Constraint
from ..runtime.private_torch import is_transformed
from .arguments import Values, check_fits, is_default
from .base import ConvexSet


class PositiveSemidefinite(ConvexSet):
    """Symmetric matrices with no eigenvalue below `floor`, on the last two axes.

    `floor` broadcasts to the axes of `z` before those. First and second derivatives are exact, and
    finite at repeated eigenvalues. Higher ones are not supported.
    """

    ndim = 2
    _symmetric = _is_cone = True

    def __init__(self, floor: Values = 0.0) -> None:
        super().__init__()
        # The default stays out of the state dict.
        if not is_default(floor, 0):
            self._hold("floor", floor, "PositiveSemidefinite's floor")

    def _shift(self, z: Tensor) -> Tensor | None:
        """`floor` times the identity."""
        if "_buffers" not in self.__dict__ or not hasattr(self, "floor"):
            return None
        self._check(z)
        floor = self._held("floor", z)
        return torch.diag_embed(floor[..., None].expand(*floor.shape, z.shape[-1]))

    def _constraints(self, z: Tensor) -> list[Constraint]:
        (cone,) = super()._constraints(z)
        shift = self._shift(z)
        return [Constraint(cone.set, None, None if shift is None else -shift)]

    def project(self, z: Tensor) -> Tensor:
        shift = self._shift(z)
        matrix = symmetric(precise(z if z.itemsize > 2 else z.float()))
        return (
            self._clipped(matrix) if shift is None else self._clipped(matrix - shift) + shift
        ).to(z)

    def _clipped(self, matrix: Tensor) -> Tensor:
        fixed = matrix.detach()
        # eigh raises for the whole batch if one matrix holds NaN.
        broken = ~fixed.isfinite().all((-2, -1), keepdim=True)
        values, vectors = eigh(fixed.masked_fill(broken, 0))
        clipped = symmetric((vectors * values.clamp(min=0).unsqueeze(-2)) @ vectors.mT)
        nearest = torch.where((values >= 0).all(-1)[..., None, None], fixed, clipped)
        if matrix.requires_grad or torch.compiler.is_compiling() or is_transformed():
            change = vectors.mT @ (matrix - fixed).masked_fill(broken, 0) @ vectors
            nearest = nearest + symmetric(vectors @ _expansion(values, change) @ vectors.mT)
        return nearest.masked_fill(broken, torch.nan)

    def _check(self, z: Tensor) -> None:
        if z.ndim < 2 or z.shape[-1] != z.shape[-2]:
            raise ValueError(
                f"PositiveSemidefinite needs z of shape (..., n, n), but got {tuple(z.shape)}"
            )
        if hasattr(self, "floor"):
            check_fits(self._held("floor", z), z.shape[:-2], "PositiveSemidefinite's floor", z)

    def _jacobian(self, w: Tensor) -> Callable[[Tensor], Tensor]:
        if torch.is_grad_enabled() or is_transformed():
            return super()._jacobian(w)
        values, vectors = eigh(symmetric(w).nan_to_num(0.0, 0.0, 0.0))
        rows, columns = values.unsqueeze(-1), values.unsqueeze(-2)
        # The divided differences of max(λ, 0).
        ratios = ((rows.relu() + columns.relu()) / (rows.abs() + columns.abs())).nan_to_num(1.0)
        return lambda d: vectors @ (ratios * (vectors.mT @ symmetric(d) @ vectors)) @ vectors.mT

    def _margin(self, w: Tensor, reach: Tensor | None) -> Tensor:
        least = eigvalsh(symmetric(w).nan_to_num(0.0, 0.0, 0.0))[..., :1, None]
        return least.where(w.isfinite().all((-2, -1), keepdim=True), torch.nan)

    def _inward(self, w: Tensor, reach: Tensor) -> Tensor:
        return reach * torch.eye(w.shape[-1], device=w.device)

    def _enclosure(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        """No covariance exceeds the product of its two deviations."""
        deviations = upper.diagonal(0, -2, -1).clamp(min=0).sqrt()
        largest = (deviations.unsqueeze(-1) * deviations.unsqueeze(-2)).nan_to_num(0.0, torch.inf)
        own = torch.eye(lower.shape[-1], dtype=torch.bool, device=lower.device)
        return lower.fmax(torch.where(own, 0, -largest)), torch.where(
            own, upper, upper.fmin(largest)
        )


def _expansion(values: Tensor, change: Tensor) -> Tensor:
    """How the projection of `diag(values)` responds to `change`, to second order.

    `change` is zero and only carries derivatives. The projection of `A` is `(A + |A|) / 2`, and
    expanding `|A|² = A²` divides by sums of magnitudes, never by the gaps between eigenvalues
    that make the derivative of `eigh` infinite.
    """
    rows, columns = values.unsqueeze(-1), values.unsqueeze(-2)
    size = rows.abs() + columns.abs()
    null = size < torch.finfo(size.dtype).tiny ** 0.5
    size = size.masked_fill(null, torch.inf)
    first = change * ((rows + columns) / size + null)
    second = (change @ change - first @ first) / size
    return (change + first + second) / 2
