"""The Hessian, as a product and bounds on its eigenvalues."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from ..arguments import Values, as_tensor, fits

Product: TypeAlias = Callable[[Tensor], Tensor]


class Curvature(NamedTuple):
    """The Hessian. Its per-sample fields broadcast to the batch shape."""

    multiply: Product
    smallest: Tensor
    largest: Tensor
    finite: Tensor
    axes: int

    def condition(self) -> Tensor:
        return self.largest / self.smallest

    def worst_condition(self) -> float:
        condition = self.condition()
        return condition.max().item() if condition.numel() else 1.0

    def spread(self, per_sample: Tensor) -> Tensor:
        return per_sample[(..., *[None] * self.axes)]

    def norm(self, u: Tensor) -> Tensor:
        """In float64, since squares soon leave the range of float32."""
        return torch.linalg.vector_norm(u.detach().flatten(-self.axes), dim=-1, dtype=torch.float64)

    def peak(self, u: Tensor) -> Tensor:
        return u.detach().flatten(-self.axes).abs().amax(-1) if u.numel() else self.norm(u)


def curvature_of(
    hessian: Values | Product, eigenvalues: Sequence[Values] | None, q: Tensor, axes: int
) -> Curvature:
    if callable(hessian):
        if eigenvalues is None:
            raise ValueError("a callable hessian needs eigenvalues=(smallest, largest)")
        smallest, largest = _given_eigenvalues(eigenvalues, q, axes)
        multiply = _checked_product(hessian)
        return Curvature(multiply, smallest, largest, torch.ones_like(largest).bool(), axes)

    matrix = as_tensor(hessian, "hessian").to(q)
    axes = _matrix_axes(matrix, q, axes)
    finite = matrix.isfinite().flatten(-2).all(-1)
    identity = torch.eye(matrix.shape[-1], dtype=q.dtype, device=q.device)
    # The cost sees only the symmetric part.
    matrix = torch.where(finite[..., None, None], (matrix + matrix.mT) / 2, identity)
    if eigenvalues is None:
        smallest, largest = _extreme_eigenvalues(matrix.detach())
    else:
        smallest, largest = _given_eigenvalues(eigenvalues, q, axes)

    def multiply_matrix(u: Tensor) -> Tensor:
        return (u.flatten(-axes).unsqueeze(-2) @ matrix).reshape(u.shape)

    return Curvature(multiply_matrix, smallest, largest, finite, axes)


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


def _matrix_axes(matrix: Tensor, q: Tensor, fewest: int) -> int:
    """How many trailing axes the matrix acts on: those of the sets, or more."""
    sizes = {axes: math.prod(q.shape[-axes:]) for axes in range(fewest, q.ndim + 1)}
    for axes, size in sizes.items():
        if matrix.shape[-2:] == (size, size) and fits(matrix.shape[:-2], q.shape[:-axes]):
            return axes
    size = sizes[fewest]
    raise ValueError(
        f"hessian has shape {tuple(matrix.shape)}, but with linear of shape {tuple(q.shape)} it "
        f"must end in {(size, size)}, after axes that broadcast to {tuple(q.shape[:-fewest])}"
    )


def _extreme_eigenvalues(matrix: Tensor) -> tuple[Tensor, Tensor]:
    if matrix.shape[-1] == 0:
        return matrix.new_ones(()), matrix.new_ones(())
    spectrum = torch.linalg.eigvalsh(matrix)
    smallest, largest = spectrum[..., 0], spectrum[..., -1]
    singular = smallest <= torch.finfo(matrix.dtype).eps * largest
    if singular.any():
        raise ValueError(
            f"hessian must be positive definite in {matrix.dtype}, but its eigenvalues run from "
            f"{smallest[singular][0]:.3g} to {largest[singular][0]:.3g}; "
            "add a multiple of the identity"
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
