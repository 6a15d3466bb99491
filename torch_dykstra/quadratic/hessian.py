"""Reading a program's Hessian."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor

from ..divergences import Mahalanobis
from ..linalg.dense import eigvalsh
from ..linalg.samples import precise
from ..sets.arguments import Values, as_tensor, fits
from ..solvers.fast_gradient import Curvature

Product: TypeAlias = Callable[[Tensor], Tensor]


class Hessian(Mahalanobis):
    """The quadratic term, under the name that its errors should give it."""

    _label = "hessian"


def curvature_of(
    hessian: Values | Product, eigenvalues: Sequence[Values] | None, q: Tensor, axes: int
) -> tuple[Curvature, Tensor]:
    """The Hessian over at least `axes` axes, and `q` with NaN wherever that is not finite."""
    if callable(hessian):
        if eigenvalues is None:
            raise ValueError("a callable hessian needs eigenvalues=(smallest, largest)")
        smallest, largest = _given_eigenvalues(eigenvalues, q, axes)
        return Curvature(_checked_product(hessian), smallest, largest, axes), q

    held = Hessian(hessian)
    axes = held._span(q, axes)
    symmetric = held._objective(q, axes).hessian
    size = q.shape[-axes:].numel()
    assert symmetric is not None
    matrix = symmetric.dense(size).to(q)
    finite = matrix.isfinite().flatten(-2).all(-1)
    identity = torch.eye(size, dtype=q.dtype, device=q.device)
    matrix = torch.where(finite[..., None, None], matrix, identity)
    if eigenvalues is None:
        smallest, largest = _extreme_eigenvalues(matrix.detach())
    else:
        smallest, largest = _given_eigenvalues(eigenvalues, q, axes)

    wide = precise(matrix)

    def multiply(u: Tensor) -> Tensor:
        return (precise(u).flatten(-axes).unsqueeze(-2) @ wide).reshape(u.shape).to(u.dtype)

    curvature = Curvature(multiply, smallest, largest, axes)
    return curvature, torch.where(curvature.spread(finite), q, torch.nan)


def _checked_product(hessian: Product) -> Product:
    def multiply(u: Tensor) -> Tensor:
        product = hessian(u)
        if not isinstance(product, Tensor) or product.shape != u.shape:
            got = tuple(product.shape) if isinstance(product, Tensor) else type(product).__name__
            raise ValueError(
                f"hessian(u) must return a tensor shaped like u, {tuple(u.shape)}, but gave {got}"
            )
        return product.to(u.dtype)

    return multiply


def _extreme_eigenvalues(matrix: Tensor) -> tuple[Tensor, Tensor]:
    if matrix.shape[-1] == 0:
        return matrix.new_ones(()), matrix.new_ones(())
    spectrum = eigvalsh(matrix)
    smallest, largest = spectrum[..., 0], spectrum[..., -1]
    singular = smallest <= torch.finfo(matrix.dtype).eps * largest
    if singular.any():
        raise ValueError(
            f"hessian must be positive definite in {matrix.dtype}, but its eigenvalues run from "
            f"{smallest[singular][0]:.3g} to {largest[singular][0]:.3g}; "
            "add a multiple of the identity, or use solve_qp"
        )
    return smallest, largest


def _given_eigenvalues(eigenvalues: Any, q: Tensor, axes: int) -> tuple[Tensor, Tensor]:
    try:
        pair = [*eigenvalues]
    except TypeError:
        pair = []
    if len(pair) != 2:
        raise TypeError(f"eigenvalues must be a pair (smallest, largest), but got {eigenvalues!r}")
    smallest, largest = (as_tensor(value, "eigenvalues").detach().to(q) for value in pair)
    batch = q.shape[:-axes]
    if not (fits(smallest.shape, batch) and fits(largest.shape, batch)):
        raise ValueError(
            f"eigenvalues have shapes {tuple(smallest.shape)} and {tuple(largest.shape)}, "
            f"but must broadcast to the batch shape {tuple(batch)}"
        )
    if not ((smallest > 0) & (smallest <= largest) & largest.isfinite()).all():
        raise ValueError(
            f"eigenvalues must be finite with 0 < smallest <= largest, but got {eigenvalues!r}"
        )
    return smallest, largest
