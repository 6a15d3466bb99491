"""The bounds and rows as one map `A`, and Newton's matrix `A J Aᵀ`."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg.dense import symmetric
from ...linalg.iterative import conjugate_gradients
from ...linalg.maps import LinearMap
from ...model.problem import Problem
from ...model.standard_form import spread, stack_intervals
from .spectrum import Spectrum

_MOST_DENSE = 2**16
"""Rows with so few entries, zeros included, are quicker dense."""


class Hessian(NamedTuple):
    """`A J Aᵀ`, where `J` is the Jacobian of the projection onto the cone."""

    product: Callable[[Tensor], Tensor]
    diagonal: Tensor
    """An estimate."""

    def solve(
        self, is_active: Tensor, damping: Tensor | float, goal: Tensor, allowed: Tensor
    ) -> Tensor:
        """On the active rows, preconditioned by the diagonal, to a residual of `allowed`."""
        damped = self.diagonal + damping
        is_active = is_active & (damped > 0)
        inverse = torch.where(is_active, 1 / damped, 0)

        def off_diagonal(y: Tensor) -> Tensor:
            return self.product(y).addcmul(self.diagonal, y, value=-1) * is_active

        residual = torch.where(is_active, goal, 0)
        found = conjugate_gradients(lambda r: (inverse * r,), off_diagonal, residual, 0.0, allowed)
        return found[0]


class Rows:
    """`lower ≤ A (X + offset) ≤ upper`, with the bounded entries first, and rows of unit length.

    It works on the *support*: the entries that some constraint touches, and their mirror images.
    """

    def __init__(self, problem: Problem, matrix: LinearMap) -> None:
        """`matrix` is the problem's rows, stacked."""
        z = problem.z
        box = problem.box()
        n = self.order = z.shape[-1]
        self.offset = spread(problem.curved[0].offset, z).view(-1, n, n)
        self.box = spread(box.lower, z, -math.inf), spread(box.upper, z, math.inf)

        is_bounded = (self.box[0] != -math.inf).any(0) | (self.box[1] != math.inf).any(0)
        is_touched = _touched(matrix, is_bounded) | is_bounded
        is_touched = is_touched | is_touched.view(n, n).T.flatten()
        self.bounded = is_bounded.nonzero()[:, 0]
        self.support = torch.cat([self.bounded, (is_touched & ~is_bounded).nonzero()[:, 0]])
        self.left, self.right = self.support // n, self.support % n
        """The row and the column of each entry of the support."""
        places = self.support.new_zeros(n * n)
        places[self.support] = torch.arange(len(self.support), device=z.device)
        self.mirror = places[self.right * n + self.left]
        """Where the support has each entry's transpose."""
        self.matrix, self.lengths = _on_support(matrix, self.support, places).unit_rows()

        shift = self.apply(self.offset)
        row_lower, row_upper, _ = stack_intervals(problem)
        self.lower = self.join(self.box[0], row_lower / self.lengths, len(z)) + shift
        self.upper = self.join(self.box[1], row_upper / self.lengths, len(z)) + shift
        self.is_equality = self.lower == self.upper
        self.live = self._live()

    def join(self, per_entry: Tensor, per_row: Tensor, count: int) -> Tensor:
        """A value for each row of `A`, in each of `count` samples."""
        parts = per_entry.flatten(1)[:, self.bounded], per_row
        return torch.cat([part.expand(count, -1) for part in parts], 1)

    def split(self, joined: Tensor) -> tuple[Tensor, Tensor]:
        """The inverse of `join`, with zeros at the entries that have no bounds."""
        count = len(self.bounded)
        per_entry = joined.new_zeros(len(joined), self.order**2)
        per_entry[:, self.bounded] = joined[:, :count]
        return per_entry.view(-1, self.order, self.order), joined[:, count:]

    def apply(self, matrix: Tensor) -> Tensor:
        return self._from_support(matrix.flatten(1)[:, self.support], self.matrix)

    def transpose(self, y: Tensor) -> Tensor:
        flat = y.new_zeros(len(y), self.order**2).index_copy_(1, self.support, self._to_support(y))
        return flat.view(-1, self.order, self.order)

    def terms(self, matrix: Tensor) -> Tensor:
        """Each row's own scale. That of a covariance is the product of its two deviations."""
        deviations = matrix.diagonal(0, 1, 2).abs().sqrt()
        scales = deviations[:, self.left] * deviations[:, self.right]
        return self._from_support(scales, self.matrix.abs())

    def hessian(self, spectrum: Spectrum) -> Hessian:
        live_vectors = spectrum.vectors * self.live.diagonal(0, 1, 2)[..., None]
        spectrum = spectrum._replace(vectors=live_vectors)
        kept = spectrum.kept()
        ratios = spectrum.ratios()
        estimate = (live_vectors.square() @ ratios @ kept.square().mT).flatten(1)[:, self.support]
        estimate = (estimate + estimate[:, self.mirror]) / (1 + (self.left != self.right))
        diagonal = self._from_support(estimate, self.matrix.square())
        if len(self.support) > 2 * self.order:
            jacobian = spectrum.jacobian()
            return Hessian(lambda y: self.apply(jacobian(symmetric(self.transpose(y)))), diagonal)
        left, right = live_vectors[:, self.left], kept[:, self.right]

        def on_thin_support(y: Tensor) -> Tensor:
            """It forms no matrix, which halves the products."""
            entries = self._to_support(y)
            entries = entries.lerp(entries[:, self.mirror], 0.5)
            turned = (left.mT @ (right * entries[..., None])).mul_(ratios)
            half = torch.linalg.vecdot(left @ turned, right)
            return self._from_support(half + half[:, self.mirror], self.matrix)

        return Hessian(on_thin_support, diagonal)

    def _from_support(self, entries: Tensor, matrix: LinearMap) -> Tensor:
        """The bounded entries, and then the product with `matrix`."""
        if not matrix.height:
            return entries[:, : len(self.bounded)]
        rows = matrix.apply(entries)
        if not len(self.bounded):
            return rows
        return torch.cat([entries[:, : len(self.bounded)].expand(len(rows), -1), rows], 1)

    def _to_support(self, y: Tensor) -> Tensor:
        """The transpose of `_from_support`."""
        count = len(self.bounded)
        if count == len(self.support) == y.shape[1]:
            return y
        entries = self.matrix.transpose(y[:, count:], self.support.shape)
        if count:
            entries[:, :count] += y[:, :count]
        return entries

    def _live(self) -> Tensor:
        """0 in the row and column of a variance that must be 0. No multiplier could make it so."""
        ones = self.lower.new_ones(1, len(self.support))
        signs = self._from_support(ones * (self.left == self.right), self.matrix)
        has_only_variances = signs.abs() == self._from_support(ones, self.matrix.abs())
        forces_zero = has_only_variances & (torch.where(signs > 0, self.upper, self.lower) == 0)
        alive = (self.transpose(forces_zero * signs).diagonal(0, 1, 2) == 0).double()
        return alive[:, None] * alive[..., None]


def _touched(matrix: LinearMap, like: Tensor) -> Tensor:
    if matrix.indices is None:
        return matrix.matrix.flatten(0, 1).any(0)
    return torch.zeros_like(like).index_fill(0, matrix.indices[1], True)


def _on_support(matrix: LinearMap, support: Tensor, places: Tensor) -> LinearMap:
    if matrix.indices is None:
        return LinearMap(matrix.matrix[..., support].squeeze(0))
    matrix = matrix._replace(indices=torch.stack([matrix.indices[0], places[matrix.indices[1]]]))
    if matrix.height * len(support) <= _MOST_DENSE:
        return LinearMap(matrix.dense(len(support)).squeeze(0))
    return matrix
