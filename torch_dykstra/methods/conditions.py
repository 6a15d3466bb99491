"""The optimality conditions, whose linearisation is the derivative of the answer.

With `x = point(u)` and any positive `κ`, the answer and its increments satisfy

    start - u - Σ Lᵀ y = 0,        L x - P(L x + κ y) = 0  for each block.

Write `J` for the Jacobian of the projections `P`, `M = I - J` and `Q = L point'(u) Lᵀ / κ`. The
adjoint equation is `(Q M + J) a = r`. Multiplied by `M` it is symmetric and positive semidefinite,
and it determines `μ = M a`, which is all that is needed: `a = r - Q μ + μ`.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from torch import Tensor

from .calculus import linearize
from .system import System


class Conditions:
    """The conditions at one point. Vectors in the blocks' spaces are packed into one last axis."""

    def __init__(self, system: System, u: Tensor, increments: Tensor) -> None:
        self.system, self.u, self.increments = system, u, increments
        self.shapes = [block.shape for block in system.blocks]
        self.x = system.geometry.point(u)

    @cached_property
    def slope(self) -> Tensor | None:
        geometry = self.system.geometry
        return None if geometry.plain else geometry.slope(self.u)

    @cached_property
    def kappa(self) -> Tensor | float:
        """Brings the increments to the units of `x`, so that their sum loses neither."""
        if self.slope is None:
            return 1.0
        flat = self.slope.detach().flatten(self.system.samples.rank)
        mean = flat.mean(-1, keepdim=True)
        return mean.where((mean > 0) & (mean < math.inf), 1)

    def apply(self, x: Tensor) -> Tensor:
        return self.system.samples.pack([block.apply(x) for block in self.system.blocks])

    def transpose(self, packed: Tensor) -> Tensor:
        return self.system.push(self.system.samples.unpack(packed, self.shapes))

    def stretch(self, vector: Tensor) -> Tensor:
        """`point'(u)` times a vector."""
        return vector if self.slope is None else self.slope * vector

    def _project(self, packed: Tensor) -> Tensor:
        samples, blocks = self.system.samples, self.system.blocks
        parts = samples.unpack(packed, self.shapes)
        return samples.pack([b.project(p.clone()) for b, p in zip(blocks, parts, strict=True)])

    def stationarity(self) -> Tensor:
        return self.system.geometry.start - self.u - self.transpose(self.increments)

    def complementarity(self) -> Tensor:
        values = self.apply(self.x)
        return values - self._project(values + self.kappa * self.increments)

    @cached_property
    def _jacobian(self) -> Callable[[Tensor], Sequence[Tensor]]:
        return linearize(self._project, self.apply(self.x) + self.kappa * self.increments)

    def normal(self, packed: Tensor) -> Tensor:
        """`M` times a vector."""
        return packed - self._jacobian(packed)[0]

    def gram(self, packed: Tensor) -> Tensor:
        """`Q` times a vector."""
        return self.apply(self.stretch(self.transpose(packed))) / self.kappa

    def complete(self, right: Tensor, mu: Tensor) -> Tensor:
        """`a`, from `r` and `μ`."""
        return right - self.gram(mu) + mu

    def diagonal(self) -> Tensor:
        """About the diagonal of `Q`."""
        if self.slope is None:
            return torch.ones_like(self.increments)
        parts = [block.curvature(self.slope) for block in self.system.blocks]
        eps = torch.finfo(self.u.dtype).eps
        return (self.system.samples.pack(parts) / self.kappa).clamp(min=eps)
