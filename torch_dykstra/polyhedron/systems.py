"""The linear system of one Newton step, by the method that suits the matrix.

With `A` the active rows, and `D` and `ε` diagonal, the system is

    v + D (Aᵀ μ - g) = 0,      A v - ε μ = h.

The `ε` keeps it regular however dependent the rows are.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.linalg import splu
from torch import Tensor

from ..backends import uses_kernels
from .constraints import EPS
from .rows import Rows

Solver: TypeAlias = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""Maps (g, h) to (v, μ)."""

_SMALL = 256
"""Up to this many rows, a batch of dense factors beats conjugate gradients."""
_LONG_COLUMN = 200
_LEAST_PIVOT = 2e-15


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
    """A batch of Cholesky factors, on the shorter side of the matrix."""
    weights = (active / epsilon).sqrt()
    scaled = matrix * weights[:, :, None] * diagonal.sqrt()[:, None, :]
    wide = scaled.shape[1] <= scaled.shape[2]
    gram = scaled @ scaled.mT if wide else scaled.mT @ scaled
    # The margin keeps rounding from making a pivot negative, and refinement undoes it.
    gram.diagonal(0, 1, 2).mul_(1 + (gram.shape[1] + 4) * EPS).add_(1)
    factor = torch.linalg.cholesky_ex(gram).L

    def divide(vector: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(factor, vector[..., None], upper=False)
        return torch.linalg.solve_triangular(factor.mT, half, upper=True)[..., 0]

    def solve(g: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
        g, h = diagonal.sqrt() * g, weights * h
        v, mu = (g, torch.zeros_like(h)) if wide else (torch.zeros_like(g), -h)
        for _ in range(2):
            if wide:
                correction = divide(_times(scaled, v) - mu - h)
                v, mu = v - _times(scaled.mT, correction), mu + correction
            else:
                correction = divide(g - v - _times(scaled.mT, mu))
                v, mu = v + correction, mu + _times(scaled, correction)
        return diagonal.sqrt() * v, weights * mu

    return solve


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix @ vector[..., None])[..., 0]


def _sparse(rows: Rows, active: Tensor, diagonal: Tensor, epsilon: Tensor) -> Solver:
    """One sparse factorisation of the block-diagonal system of the whole batch."""
    assert rows.indices is not None
    root, chosen, (count, width) = diagonal.sqrt().numpy(), active.numpy(), diagonal.shape
    row, column = rows.indices.numpy()
    values = rows.matrix.numpy(force=True) * root[:, column]
    sample, entry = np.nonzero(chosen[:, row] & (values != 0))
    number = chosen.cumsum().reshape(chosen.shape) - 1
    places = number[sample, row[entry]], sample * width + column[entry]
    ridge = epsilon.expand_as(active).numpy()[chosen]
    scaled = scipy.sparse.csc_array((values[sample, entry], places), (len(ridge), count * width))
    divide = _factorise_gram(scaled, ridge)

    def solve(g: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
        v, goal = (root * g.numpy()).ravel(), h.numpy(force=True)[chosen]
        found, mu = np.zeros(len(ridge)), np.zeros(chosen.shape)
        for _ in range(3):  # the later rounds refine
            correction = divide(scaled @ v - ridge * found - goal)
            v, found = v - scaled.T @ correction, found + correction
        mu[chosen] = found
        return torch.from_numpy(root * v.reshape(root.shape)), torch.from_numpy(mu)

    return solve


def _factorise_gram(matrix: Any, ridge: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A solver for `matrix matrixᵀ + ridge`.

    A long column would fill that product in, so it borders the system instead.
    """
    long = np.diff(matrix.indptr) > _LONG_COLUMN
    short, border = (matrix[:, ~long], matrix[:, long]) if long.any() else (matrix, None)
    system = short @ short.T + scipy.sparse.diags_array(ridge.clip(min=_LEAST_PIVOT))
    if border is not None:
        corner = -scipy.sparse.eye_array(border.shape[1])
        system = scipy.sparse.block_array([[system, border], [border.T, corner]])
    try:
        factor = splu(system.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:  # rounding cancelled a pivot
        return _factorise_gram(matrix, 100 * ridge.clip(min=_LEAST_PIVOT))
    padding = np.zeros(long.sum())
    return lambda goal: factor.solve(np.concatenate([goal, padding]))[: len(goal)]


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
