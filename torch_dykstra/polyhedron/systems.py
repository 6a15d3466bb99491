"""The linear system of one Newton step, by the method that suits the matrix.

With `A` the active rows, `D` a diagonal and `ε` a small number, the system is

    v + D (Aᵀ μ - g) = 0,      A v - ε μ = h.

The `ε` keeps it regular however dependent the rows are.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch
from torch import Tensor

from ..backends import uses_kernels
from .rows import Rows

Solver: TypeAlias = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""Maps (g, h) to (v, μ)."""

_SMALL = 256
"""Up to this many rows, a batch of dense factors beats conjugate gradients."""


def factorise(rows: Rows, active: Tensor, diagonal: Tensor, epsilon: Tensor) -> Solver:
    width = diagonal.shape[-1]
    if rows.indices is None:
        return _dense(rows.matrix, active, diagonal, epsilon)
    if uses_kernels(diagonal):
        return _sparse(rows, active, diagonal, epsilon)
    if max(rows.height, width) <= _SMALL:
        matrix = rows.matrix.new_zeros(rows.matrix.shape[0], rows.height * width)
        matrix = matrix.index_add(1, rows.indices[0] * width + rows.indices[1], rows.matrix)
        return _dense(matrix.unflatten(1, (rows.height, width)), active, diagonal, epsilon)
    return _iterative(rows, active, diagonal, epsilon)


def _dense(matrix: Tensor, active: Tensor, diagonal: Tensor, epsilon: Tensor) -> Solver:
    """Factorise on the shorter side, by QR, which unlike Cholesky survives any ε."""
    root = diagonal.sqrt()
    scaled = matrix * active[:, :, None] * root[:, None, :]
    wide = scaled.shape[1] <= scaled.shape[2]
    tall = scaled.mT if wide else scaled
    ridge = torch.diag_embed(epsilon.sqrt().expand(-1, tall.shape[2]))
    factor = torch.linalg.qr(torch.cat([tall, ridge], 1), mode="r").R

    def divide(vector: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(factor.mT, vector[..., None], upper=False)
        return torch.linalg.solve_triangular(factor, half, upper=True)[..., 0]

    def solve(g: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
        g, h = root * g, h * active
        if wide:
            mu = divide(_times(scaled, g) - h)
            return root * (g - _times(scaled.mT, mu)), mu
        v = divide(epsilon * g + _times(scaled.mT, h))
        return root * v, (_times(scaled, v) - h) / epsilon

    return solve


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix @ vector[..., None])[..., 0]


def _sparse(rows: Rows, active: Tensor, diagonal: Tensor, epsilon: Tensor) -> Solver:
    """One sparse factorisation of the block-diagonal system of the whole batch."""
    assert rows.indices is not None
    root, (count, width) = diagonal.sqrt(), diagonal.shape
    row, column = rows.indices
    values = rows.matrix * root[:, column]
    sample, entry = (active[:, row] & (values != 0)).nonzero().unbind(1)
    number = active.flatten().cumsum(0).view_as(active) - 1
    places = (number[sample, row[entry]].numpy(), (sample * width + column[entry]).numpy())
    ridge = epsilon.expand_as(active)[active].numpy()
    scaled = scipy.sparse.csr_array(
        (values[sample, entry].numpy(), places), shape=(len(ridge), count * width)
    )
    identity, corner = scipy.sparse.eye_array(count * width), scipy.sparse.diags_array(-ridge)
    system = scipy.sparse.block_array([[identity, scaled.T], [scaled, corner]], format="csc")
    factor = scipy.sparse.linalg.splu(
        system, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
    )

    def solve(g: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
        goal = np.concatenate([(root * g).numpy().ravel(), h[active].numpy()])
        found = factor.solve(goal)
        found = torch.from_numpy(found + factor.solve(goal - system @ found))
        mu = torch.zeros_like(h).masked_scatter(active, found[count * width :])
        return root * found[: count * width].view(count, width), mu

    return solve


def _iterative(rows: Rows, active: Tensor, diagonal: Tensor, epsilon: Tensor) -> Solver:
    """Conjugate gradients on `A D Aᵀ + ε`, preconditioned by its diagonal."""
    shape = diagonal.shape
    inverse = active / (rows._replace(matrix=rows.matrix.square()).apply(diagonal) + epsilon)

    def solve(g: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
        residual = active * (rows.apply(diagonal * g) - h)
        mu, direction = torch.zeros_like(residual), inverse * residual
        energy = _dot(residual, direction)
        goal = 1e-22 * energy
        for step in range(min(4 * rows.height + 20, 2000)):
            going = energy > goal
            if step % 16 == 0 and not going.any():
                break
            image = active * rows.apply(diagonal * rows.transpose(direction, shape))
            image = image + epsilon * direction
            length = torch.where(going, energy / _dot(direction, image), 0)
            mu, residual = mu + length * direction, residual - length * image
            energy, before = _dot(residual, inverse * residual), energy
            direction = inverse * residual + torch.where(going, energy / before, 0) * direction
        return diagonal * (g - rows.transpose(mu, shape)), mu

    return solve


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)
