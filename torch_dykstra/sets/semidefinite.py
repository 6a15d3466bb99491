"""The cone of positive semidefinite matrices."""

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .base import ConvexSet


class PositiveSemidefinite(ConvexSet):
    """Symmetric matrices with no negative eigenvalue, on the last two axes.

    First and second derivatives are exact, and finite at repeated eigenvalues. Higher ones are
    not supported.
    """

    ndim = 2

    def project(self, z: Tensor) -> Tensor:
        if z.dtype in (torch.float16, torch.bfloat16):
            return self.project(z.float()).to(z.dtype)
        matrix = _symmetric(z)
        fixed = matrix.detach()
        # eigh raises for the whole batch if one matrix holds NaN.
        broken = ~fixed.isfinite().all((-2, -1), keepdim=True)
        values, vectors = torch.linalg.eigh(fixed.masked_fill(broken, 0))
        clipped = _symmetric((vectors * values.clamp(min=0).unsqueeze(-2)) @ vectors.mT)
        nearest = torch.where((values >= 0).all(-1)[..., None, None], fixed, clipped)
        if _may_be_differentiated(z):
            change = vectors.mT @ (matrix - fixed).masked_fill(broken, 0) @ vectors
            nearest = nearest + _symmetric(vectors @ _expansion(values, change) @ vectors.mT)
        return nearest.masked_fill(broken, torch.nan)

    def _check(self, z: Tensor) -> None:
        if z.ndim < 2 or z.shape[-1] != z.shape[-2]:
            raise ValueError(
                f"PositiveSemidefinite needs z of shape (..., n, n), but got {tuple(z.shape)}"
            )


def _symmetric(matrix: Tensor) -> Tensor:
    return (matrix + matrix.mT) / 2


def _may_be_differentiated(z: Tensor) -> bool:
    return (
        z.requires_grad
        or torch.compiler.is_compiling()
        or torch._C._are_functorch_transforms_active()
        or forward_ad._current_level >= 0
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
