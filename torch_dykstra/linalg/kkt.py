"""The KKT system of one Newton step, by the method that suits the matrix.

With `A` the active rows, `D` and `ε` diagonal, and `C` positive semidefinite, the system is

    (D⁻¹ + C) v + Aᵀ μ = g,      A v - ε μ = h.

The `ε` keeps it regular however dependent the rows are. A zero in `D` holds that entry still.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..runtime.backends import uses_kernels
from ..runtime.rounding import EPS
from ..runtime.storage import array
from .compiled import ldl, symbolic
from .dense import cholesky_ex
from .iterative import conjugate_gradients
from .maps import LinearMap

Factored: TypeAlias = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""Maps (g, h) to (v, μ)."""

SMALL = 256
"""Up to this many rows or unknowns, a batch of dense factors beats conjugate gradients."""
_SMALL_IF_CLUSTERED = 16
"""The same, where conjugate gradients need only a few steps."""
_SMALL_ON_CPU = 64
"""The same against a sparse factor, which only the CPU has."""
_LONG_COLUMN = 200
"""Entries from which a column would fill the Gram matrix in."""
_LEAST_PIVOT = 2e-15
"""The rows have unit length, so a smaller one is lost to the rounding of their products."""
_DENSE_SOLVES, _SPARSE_SOLVES = 2, 3
"""The first solves, and the others refine."""
_ACCURACY = 1e-11
"""Of conjugate gradients on the rows, whose residual is the step's error in the constraints."""
_COUPLED_ACCURACY = 1e-7
"""Of those on the coupling. Each of their iterates meets the rows, and Newton mends the rest."""


class Coupling(NamedTuple):
    """`C`."""

    product: Callable[[Tensor], Tensor]
    """It takes vectors `(..., batch, n)`."""
    diagonal: Tensor
    """An estimate."""
    is_clustered: bool
    """Whether its eigenvalues fall in few groups, which conjugate gradients soon find."""


def factorise(
    rows: LinearMap, active: Tensor, diagonal: Tensor, epsilon: Tensor, coupling: Coupling | None
) -> Factored:
    width = diagonal.shape[-1]
    if coupling is not None and width > (_SMALL_IF_CLUSTERED if coupling.is_clustered else SMALL):
        estimate = coupling.diagonal
        nearby = factorise(rows, active, diagonal / (1 + diagonal * estimate), epsilon, None)
        return _preconditioned(nearby, lambda v: coupling.product(v) - estimate * v, diagonal)
    if rows.indices is None or coupling is not None:
        return _cholesky(rows.dense(width), active, diagonal, epsilon, coupling)
    if max(rows.height, width) <= (_SMALL_ON_CPU if uses_kernels(diagonal) else SMALL):
        return _cholesky(rows.dense(width), active, diagonal, epsilon, None)
    return (_sparse if uses_kernels(diagonal) else _iterative)(rows, active, diagonal, epsilon)


def _cholesky(
    matrix: Tensor, active: Tensor, diagonal: Tensor, epsilon: Tensor, coupling: Coupling | None
) -> Factored:
    """A batch of Cholesky factors, on the shorter side of the matrix."""
    weights = (active / epsilon).sqrt()
    root = diagonal.sqrt()
    inner = None
    scaled = matrix * weights[:, :, None] * root[:, None, :]
    if coupling is not None:
        units = torch.diag_embed(root).transpose(0, 1)
        inner = _factor_with_identity((coupling.product(units) * root).transpose(0, 1))
        scaled = torch.linalg.solve_triangular(inner.mT, scaled, upper=True, left=False)
    wide = scaled.shape[1] <= scaled.shape[2]
    factor = _factor_with_identity(scaled @ scaled.mT if wide else scaled.mT @ scaled)

    def solve(g: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
        g = root * g if inner is None else _forward(inner, root * g)
        h = weights * h
        v, mu = (g, torch.zeros_like(h)) if wide else (torch.zeros_like(g), -h)
        for _ in range(_DENSE_SOLVES if h.shape[-1] else 0):
            if wide:
                correction = _backward(factor, _forward(factor, _times(scaled, v) - mu - h))
                v, mu = v - _times(scaled.mT, correction), mu + correction
            else:
                correction = _backward(factor, _forward(factor, g - v - _times(scaled.mT, mu)))
                v, mu = v + correction, mu + _times(scaled, correction)
        return root * (v if inner is None else _backward(inner, v)), weights * mu

    return solve


def _factor_with_identity(gram: Tensor) -> Tensor:
    # The margin keeps rounding from making a pivot negative, and refinement undoes it.
    gram.diagonal(0, 1, 2).mul_(1 + (gram.shape[1] + 4) * EPS).add_(1)
    return cholesky_ex(gram).L


def _forward(factor: Tensor, vector: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, vector[..., None], upper=False)[..., 0]


def _backward(factor: Tensor, vector: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor.mT, vector[..., None], upper=True)[..., 0]


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix @ vector[..., None])[..., 0]


def _sparse(rows: LinearMap, active: Tensor, diagonal: Tensor, epsilon: Tensor) -> Factored:
    """One sparse factorisation of the block-diagonal system of the whole batch."""
    assert rows.indices is not None
    count, width = diagonal.shape
    root = array(diagonal.sqrt())
    chosen = array(active)
    row, column = array(rows.indices)
    values = array(rows.matrix) * root[:, column]
    sample, entry = np.nonzero(chosen[:, row] & (values != 0))
    number = chosen.cumsum(dtype=np.int64).reshape(chosen.shape) - 1
    places = number[sample, row[entry]], sample * width + column[entry]
    ridge = array(epsilon.expand_as(active))[chosen]
    scaled = scipy.sparse.csc_array((values[sample, entry], places), (len(ridge), count * width))
    divide = _factorise_gram(scaled, ridge)

    def solve(g: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
        v = (root * array(g)).ravel()
        goal = array(h)[chosen]
        found = np.zeros(len(ridge))
        for _ in range(_SPARSE_SOLVES):
            correction = divide(scaled @ v - ridge * found - goal)
            v, found = v - scaled.T @ correction, found + correction
        mu = np.zeros(chosen.shape)
        mu[chosen] = found
        return torch.from_numpy(root * v.reshape(root.shape)), torch.from_numpy(mu)

    return solve


def _factorise_gram(matrix: Any, ridge: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A solver for `matrix matrixᵀ + ridge`.

    A long column would fill that product in, so it borders the system instead.
    """
    long = np.diff(matrix.indptr) > _LONG_COLUMN
    short, border = (matrix[:, ~long], matrix[:, long]) if long.any() else (matrix, None)
    gram = short @ short.T
    extra = np.count_nonzero(long)
    diagonal = np.r_[gram.diagonal() + ridge.clip(min=_LEAST_PIVOT), -np.ones(extra)]
    lower = scipy.sparse.tril(gram, -1, "coo")
    rows, columns, entries = lower.row, lower.col, lower.data
    if border is not None:
        edge = border.tocoo()
        rows, columns = np.r_[rows, edge.row], np.r_[columns, len(ridge) + edge.col]
        entries = np.r_[entries, edge.data]
    factor = ldl.Factorisation(*symbolic.analyse(rows, columns, len(diagonal)), entries, diagonal)
    padding = np.zeros(extra)
    return lambda goal: factor.solve(np.concatenate([goal, padding]))[: len(goal)]


def _iterative(rows: LinearMap, active: Tensor, diagonal: Tensor, epsilon: Tensor) -> Factored:
    """Conjugate gradients on `A D Aᵀ + ε`, preconditioned by its diagonal."""
    shape = diagonal.shape
    inverse = active / (rows.square().apply(diagonal) + epsilon)

    def rest(mu: Tensor) -> Tensor:
        image = rows.apply(diagonal * rows.transpose(mu, shape)) + epsilon * mu
        return active * (image - mu / inverse.masked_fill(~active, 1))

    def solve(g: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
        residual = active * (rows.apply(diagonal * g) - h)
        (mu,) = conjugate_gradients(lambda r: (inverse * r,), rest, residual, _ACCURACY)
        return diagonal * (g - rows.transpose(mu, shape)), mu

    return solve


def _preconditioned(
    nearby: Factored, rest: Callable[[Tensor], Tensor], diagonal: Tensor
) -> Factored:
    """Conjugate gradients, with a system that has the same rows as the preconditioner."""

    def solve(g: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
        zero = torch.zeros_like(h)
        v, mu = nearby(torch.zeros_like(g), h)
        dv, dmu = conjugate_gradients(
            lambda r: nearby(r, zero), rest, (g - rest(v)) * (diagonal > 0), _COUPLED_ACCURACY
        )
        return v + dv, mu + dmu

    return solve
