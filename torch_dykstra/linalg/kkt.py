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
from . import ldl, symbolic
from .dense import cholesky_ex
from .maps import LinearMap

Solver: TypeAlias = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""Maps (g, h) to (v, μ)."""

SMALL = 256
"""Up to this many rows or unknowns, a batch of dense factors beats conjugate gradients."""
_LONG_COLUMN = 200
_LEAST_PIVOT = 2e-15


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
) -> Solver:
    width = diagonal.shape[-1]
    if coupling is not None and width > (SMALL // 16 if coupling.is_clustered else SMALL):
        estimate = coupling.diagonal
        nearby = factorise(rows, active, diagonal / (1 + diagonal * estimate), epsilon, None)
        return _preconditioned(nearby, lambda v: coupling.product(v) - estimate * v, diagonal)
    if rows.indices is None or coupling is not None:
        return _cholesky(rows.dense(width), active, diagonal, epsilon, coupling)
    if max(rows.height, width) <= SMALL // (4 if uses_kernels(diagonal) else 1):
        return _cholesky(rows.dense(width), active, diagonal, epsilon, None)
    return (_sparse if uses_kernels(diagonal) else _iterative)(rows, active, diagonal, epsilon)


def _cholesky(
    matrix: Tensor, active: Tensor, diagonal: Tensor, epsilon: Tensor, coupling: Coupling | None
) -> Solver:
    """A batch of Cholesky factors, on the shorter side of the matrix."""
    weights, root, inner = (active / epsilon).sqrt(), diagonal.sqrt(), None
    scaled = matrix * weights[:, :, None] * root[:, None, :]
    if coupling is not None:
        units = torch.diag_embed(root).transpose(0, 1)
        inner = _factor_with_identity((coupling.product(units) * root).transpose(0, 1))
        scaled = torch.linalg.solve_triangular(inner.mT, scaled, upper=True, left=False)
    wide = scaled.shape[1] <= scaled.shape[2]
    factor = _factor_with_identity(scaled @ scaled.mT if wide else scaled.mT @ scaled)

    def solve(g: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
        g, h = root * g if inner is None else _forward(inner, root * g), weights * h
        v, mu = (g, torch.zeros_like(h)) if wide else (torch.zeros_like(g), -h)
        for _ in range(2 if h.shape[-1] else 0):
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


def _sparse(rows: LinearMap, active: Tensor, diagonal: Tensor, epsilon: Tensor) -> Solver:
    """One sparse factorisation of the block-diagonal system of the whole batch."""
    assert rows.indices is not None
    root, chosen, (count, width) = array(diagonal.sqrt()), array(active), diagonal.shape
    row, column = array(rows.indices)
    values = array(rows.matrix) * root[:, column]
    sample, entry = np.nonzero(chosen[:, row] & (values != 0))
    number = chosen.cumsum(dtype=np.int64).reshape(chosen.shape) - 1
    places = number[sample, row[entry]], sample * width + column[entry]
    ridge = array(epsilon.expand_as(active))[chosen]
    scaled = scipy.sparse.csc_array((values[sample, entry], places), (len(ridge), count * width))
    divide = _factorise_gram(scaled, ridge)

    def solve(g: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
        v, goal = (root * array(g)).ravel(), array(h)[chosen]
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
    gram, extra = short @ short.T, np.count_nonzero(long)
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


def _iterative(rows: LinearMap, active: Tensor, diagonal: Tensor, epsilon: Tensor) -> Solver:
    """Conjugate gradients on `A D Aᵀ + ε`, preconditioned by its diagonal."""
    shape = diagonal.shape
    inverse = active / (rows.square().apply(diagonal) + epsilon)

    def rest(mu: Tensor) -> Tensor:
        image = rows.apply(diagonal * rows.transpose(mu, shape)) + epsilon * mu
        return active * (image - mu / inverse.masked_fill(~active, 1))

    def solve(g: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
        residual = active * (rows.apply(diagonal * g) - h)
        (mu,) = conjugate_gradients(lambda r: (inverse * r,), rest, residual, 1e-11)
        return diagonal * (g - rows.transpose(mu, shape)), mu

    return solve


def _preconditioned(nearby: Solver, rest: Callable[[Tensor], Tensor], diagonal: Tensor) -> Solver:
    """Conjugate gradients, with a system that has the same rows as the preconditioner."""

    def solve(g: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
        zero = torch.zeros_like(h)
        v, mu = nearby(torch.zeros_like(g), h)
        dv, dmu = conjugate_gradients(
            lambda r: nearby(r, zero), rest, (g - rest(v)) * (diagonal > 0), 1e-7
        )
        return v + dv, mu + dmu

    return solve


def conjugate_gradients(
    precondition: Callable[[Tensor], tuple[Tensor, ...]],
    rest: Callable[[Tensor], Tensor],
    residual: Tensor,
    accuracy: float,
    allowed: Tensor | None = None,
) -> list[Tensor]:
    """Solve `(P + rest) v = residual`. No product with `P` is needed, however stiff it is.

    `precondition` gives `P⁻¹ r`, and perhaps more that is linear in it, which is carried along.
    It stops early once each entry of the residual is within `allowed`.
    """
    direction, stiff = list(precondition(residual)), residual
    found, energy = [torch.zeros_like(each) for each in direction], _dot(residual, direction[0])
    goal = accuracy**2 * energy
    for step in range(min(4 * residual.shape[-1] + 20, 2000)):
        going = energy > goal
        if allowed is not None:
            going = going & (residual.abs() > allowed).any(-1, keepdim=True)
        if (step % 4 == 0 or allowed is not None) and not going.any():
            break
        image = stiff + rest(direction[0])
        curvature = _dot(direction[0], image)
        length = torch.where(going & (curvature > 0), energy / curvature, 0)
        found = [each + length * move for each, move in zip(found, direction, strict=True)]
        residual = residual - length * image
        scaled = precondition(residual)
        energy, before = _dot(residual, scaled[0]) * (length > 0), energy
        keep = torch.where(going, energy / before, 0)
        direction = [each + keep * move for each, move in zip(scaled, direction, strict=True)]
        stiff = residual + keep * stiff
    return found


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)
