"""A curved constraint as the solvers see it: vectors `(..., batch, k)` in, and vectors out."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..linalg.maps import LinearMap
from .problem import Constraint

_DIFFERENCE = 1e-7
"""A finite difference's relative step: about the root of epsilon, which balances its two errors."""
_SHORTEST = 1e-30
"""The step from a point of zeros."""


class Curved:
    def __init__(self, constraint: Constraint, shape: Sequence[int]) -> None:
        """`shape` is that of `x`, with one batch axis."""
        convex = constraint.set
        self.constraint = constraint
        self.module = convex.module()
        self.sample = tuple(shape[1:])
        self.rows = constraint.shape(shape)[1:]
        seen = self.rows if constraint.map is None else (*self.rows[:-1], *convex.view)
        self.size = math.prod(self.rows)
        seen = tuple([self.rows[-1] if size < 0 else size for size in seen])
        self.shape = (*(shape[:1] if convex.batch is None else convex.batch), *seen)

    def apply(self, x: Tensor, change: Any = None) -> Tensor:
        """`L x`, with `change` applied to `L` first."""
        matrix = self.constraint.map
        if matrix is None:
            return x
        matrix = matrix if change is None else change(matrix)
        return matrix.apply(x.unflatten(-1, self.sample)).flatten(x.ndim - 1)

    def transpose(self, y: Tensor, change: Any = None) -> Tensor:
        matrix = self.constraint.map
        if matrix is None:
            return y
        matrix = matrix if change is None else change(matrix)
        return matrix.transpose(y.unflatten(-1, self.rows), self.sample).flatten(y.ndim - 1)

    def offset(self, like: Tensor) -> Tensor:
        offset = self.constraint.offset
        if offset is None:
            return like.new_zeros(())
        return offset.to(like).expand(len(like), *self.rows).flatten(1)

    def values(self, x: Tensor) -> Tensor:
        return self.apply(x) if self.constraint.offset is None else self.apply(x) + self.offset(x)

    def project(self, w: Tensor) -> Tensor:
        return self.module._projection(self._shaped(w)).reshape(w.shape)

    def jacobian(self, w: Tensor) -> Callable[[Tensor], Tensor]:
        """The product with the projection's Jacobian at `w`, which is symmetric."""
        product = self.module._jacobian(self._shaped(w))
        return lambda vectors: product(self._shaped(vectors)).reshape(vectors.shape)

    def is_differentiable(self, w: Tensor) -> bool:
        return self.module._is_differentiable(self._shaped(w))

    def rough_jacobian(self, w: Tensor) -> Callable[[Tensor], Tensor]:
        """The same, by finite differences if autograd cannot follow the set."""
        if self.is_differentiable(w):
            return self.jacobian(w)
        point = self.project(w)
        size = _DIFFERENCE * self.largest(w)

        def product(vectors: Tensor) -> Tensor:
            step = (size / self.largest(vectors)).nan_to_num(1.0, 1.0).clamp(min=_SHORTEST)
            return (self.project(w + step * vectors) - point) / step

        return product

    def largest(self, values: Tensor) -> Tensor:
        """At each entry, the largest magnitude among those that share its copy of the set."""
        shaped = self._shaped(values)
        axes = tuple(range(-self.module._span(shaped), 0))
        return shaped.abs().amax(axes, keepdim=True).expand_as(shaped).reshape(values.shape)

    def terms(self, x: Tensor) -> Tensor:
        """The size on which the constraint is judged."""
        sums = self.apply(x.abs(), LinearMap.abs) + self.offset(x).abs()
        return self.largest(sums + self.module._extent(self._shaped(sums)).reshape(sums.shape))

    def enclosure(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        """Bounds on `x` that the set implies, within these. They cross if it is empty."""
        if self.constraint.map is not None:
            far = lower.new_full((len(lower), self.size), math.inf)
            low, high = self.module._enclosure(self._shaped(-far), self._shaped(far))
            empty = (low > high).reshape(far.shape).any(-1, keepdim=True)
            return lower.masked_fill(empty, math.inf), upper
        offset = self.offset(lower)
        found = self.module._enclosure(self._shaped(lower + offset), self._shaped(upper + offset))
        low, high = (each.reshape(lower.shape) - offset for each in found)
        return torch.fmax(lower, low), torch.fmin(upper, high)

    def _shaped(self, w: Tensor) -> Tensor:
        return w.reshape((*w.shape[:-2], *self.shape))


class Product:
    """Several curved constraints as one, over their joined rows."""

    def __init__(self, sets: Sequence[Curved]) -> None:
        self.sets = sets
        self.sizes = [each.size for each in sets]
        self.size = sum(self.sizes)

    def apply(self, x: Tensor, change: Any = None) -> Tensor:
        return _joined([each.apply(x, change) for each in self.sets], x)

    def values(self, x: Tensor) -> Tensor:
        return _joined([each.values(x) for each in self.sets], x)

    def terms(self, x: Tensor) -> Tensor:
        return _joined([each.terms(x) for each in self.sets], x)

    def gain(self, slope: Tensor) -> Tensor:
        """About how far `L x` moves per unit of multiplier, given the inverse curvature."""
        gain = self.largest(self.apply(slope, LinearMap.square))
        return gain.masked_fill(gain == 0, 1)

    def transpose(self, y: Tensor, change: Any = None) -> Any:
        return sum([each.transpose(part, change) for each, part in self._pairs(y)])

    def project(self, w: Tensor) -> Tensor:
        return _joined([each.project(part) for each, part in self._pairs(w)], w)

    def largest(self, values: Tensor) -> Tensor:
        return _joined([each.largest(part) for each, part in self._pairs(values)], values)

    def apexes(self, points: Tensor) -> Tensor:
        """The points, with each cone's moved to its apex, where all its normals meet."""
        # A user's subclass may project on some other set.
        is_cone = [s.module._is_cone and s.constraint.set.lacks is not None for s in self.sets]
        pairs = zip(is_cone, self._pairs(points), strict=True)
        return _joined([part * (not has_apex) for has_apex, (_, part) in pairs], points)

    def jacobian(self, w: Tensor, rough: bool = False) -> Callable[[Tensor], Tensor]:
        products = [
            (each.rough_jacobian if rough else each.jacobian)(part) for each, part in self._pairs(w)
        ]

        def product(vectors: Tensor) -> Tensor:
            pairs = zip(products, self._pairs(vectors), strict=True)
            return _joined([each(part) for each, (_, part) in pairs], vectors)

        return product

    def enclosure(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        for each in self.sets:
            lower, upper = each.enclosure(lower, upper)
        return lower, upper

    def _pairs(self, joined: Tensor) -> Iterable[tuple[Curved, Tensor]]:
        parts = joined.split(self.sizes, -1) if len(self.sets) > 1 else [joined] * len(self.sets)
        return zip(self.sets, parts, strict=True)


def _joined(parts: Sequence[Tensor], like: Tensor) -> Tensor:
    if len(parts) == 1:
        return parts[0]
    return torch.cat(list(parts), -1) if parts else like[..., :0]
