"""What "nearest" means."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from .linalg.maps import LinearMap
from .linalg.samples import precise
from .model.convexity import check_weights
from .model.problem import BREGMAN, ENTROPY, LOGITS, Objective
from .sets.arguments import Values, check_fits, fits
from .sets.ball import length
from .sets.holder import TensorHolder
from .sets.sparse import SparseMatrix, held_map, hold_matrix


class Divergence(TensorHolder):
    """The Bregman divergence `Σ f(x) - f(z) - f'(z) (x - z)` of a strictly convex `f`.

    To write your own, subclass this and define `potential`, `mirror` and `unmirror`. Each acts
    entry by entry, on a tensor shaped like `z`, in differentiable operations. Tensors assigned as
    attributes become buffers, or parameters if they are `nn.Parameter`s, and get gradients.
    """

    def potential(self, x: Tensor) -> Tensor:
        """`f(x)`."""
        raise NotImplementedError(f"{type(self).__name__} must define potential(self, x)")

    def mirror(self, x: Tensor) -> Tensor:
        """`f'(x)`. It must tend to infinity at each finite end of the domain of `f`."""
        raise NotImplementedError(f"{type(self).__name__} must define mirror(self, x)")

    def unmirror(self, u: Tensor) -> Tensor:
        """The `x` for which `f'(x) = u`."""
        raise NotImplementedError(f"{type(self).__name__} must define unmirror(self, u)")

    def _user_written(self) -> list[object]:
        """Itself, unless it has the mathematics of one of the library's divergences."""
        is_ours = type(self).mirror in (Euclidean.mirror, KL.mirror) or isinstance(
            self, Mahalanobis
        )
        return [] if is_ours else [self]

    def _span(self, z: Tensor, axes: int) -> int:
        """How many trailing axes of `z` make one sample, given how many the sets span."""
        return axes

    def _objective(self, z: Tensor, axes: int) -> Objective:
        """Raises `ValueError` unless the divergence's shapes fit `z`."""
        return Objective(z, BREGMAN, divergence=self._as_users(z))

    def _terms(self, x: Tensor, z: Tensor) -> Tensor:
        terms = self.potential(x) - self.potential(z) - self.mirror(z) * (x - z)
        # An entry that is pinned to the edge of the domain would give infinity times zero.
        return terms.masked_fill(x == z, 0)

    def _distance(self, x: Tensor, z: Tensor, axes: int) -> Tensor:
        return self._terms(x, z).flatten(-axes).sum(-1)


class Euclidean(Divergence):
    """`Σ weights (x - z)²`, with weights that broadcast to `z`.

    A weight of 0 makes an auxiliary variable, which takes any value that fits. `Result.distance`
    is the square root of the sum.
    """

    _tensors: ClassVar = {"weights": 0}
    weights: Tensor | None

    def __init__(self, weights: Values | None = None) -> None:
        super().__init__()
        if weights is None:
            self.weights = None
        else:
            self._hold("weights", weights, "weights")
        if self.weights is None or isinstance(weights, Tensor) or torch.compiler.is_compiling():
            return  # A tensor's values may change, or sit on a device: the solver checks them.
        check_weights(self.weights)

    def potential(self, x: Tensor) -> Tensor:
        return self.mirror(x) * x / 2

    def mirror(self, x: Tensor) -> Tensor:
        return x if self.weights is None else x * self.weights.to(x)

    def unmirror(self, u: Tensor) -> Tensor:
        return u if self.weights is None else u / self.weights.to(u)

    def _objective(self, z: Tensor, axes: int) -> Objective:
        weights = self._held("weights", z)
        if weights is not None:
            check_fits(weights, z.shape, "weights", z)
        return (
            super()._objective(z, axes) if self._user_written() else Objective(z, weights=weights)
        )

    def _distance(self, x: Tensor, z: Tensor, axes: int) -> Tensor:
        move = x - z if self.weights is None else (x - z) * self.weights.to(x).sqrt()
        return length(move.flatten(-axes))[..., 0]


class Mahalanobis(Divergence):
    """`(x - z)ᵀ Q (x - z)` over the flattened sample, for a positive semidefinite `Q`.

    `Q` is `(..., n, n)` and dense, or `(n, n)` and sparse, and only its symmetric part counts.
    `Result.distance` is the square root of the product.
    """

    _tensors: ClassVar = {"Q": 0}
    _label = "Mahalanobis's Q"
    Q: Tensor | SparseMatrix

    def __init__(self, Q: Any) -> None:
        super().__init__()
        hold_matrix(self, "Q", Q, self._label)

    def _span(self, z: Tensor, axes: int) -> int:
        """`Q` may span more axes than the sets do."""
        shape = self.Q.shape
        size = 1
        for span in range(1, z.ndim + 1):
            size = size * z.shape[-span]
            if (
                span >= axes
                and shape[-2] == shape[-1] == size
                and fits(shape[:-2], z.shape[:-span])
            ):
                return span
        size = z.shape[-axes:].numel()
        raise ValueError(
            f"{self._label} has shape {tuple(shape)}, but with z of shape {tuple(z.shape)} it "
            f"must end in {(size, size)}, after axes that broadcast to {tuple(z.shape[:-axes])}"
        )

    def _objective(self, z: Tensor, axes: int) -> Objective:
        return Objective(z, hessian=_symmetric(held_map(self, "Q", z, axes)))

    def _distance(self, x: Tensor, z: Tensor, axes: int) -> Tensor:
        move = precise(x) - precise(z)
        products = held_map(self, "Q", z, axes).apply(move) * move.flatten(-axes)
        return products.sum(-1).clamp(min=0).sqrt().to(x)


def _symmetric(matrix: LinearMap) -> LinearMap:
    entries, indices, *rest = matrix
    if indices is None:
        return matrix.with_entries(entries / 2 + entries.mT / 2)
    # The entries repeat here, which a product does not mind. The operator merges them.
    indices = torch.cat([indices, indices.flip(0)], 1)
    return LinearMap(torch.cat([entries, entries]) / 2, indices, *rest)  # type: ignore[arg-type]


class KL(Divergence):
    """`Σ x log(x / z) - x + z`, for `z ≥ 0`. An entry where `z` is 0 stays 0.

    With `log_input`, the layer is given `log z`, and `-inf` masks an entry. It still returns `x`.
    """

    def __init__(self, log_input: bool = False) -> None:
        super().__init__()
        if not isinstance(log_input, bool):
            raise TypeError(f"log_input must be True or False, but got {log_input!r}")
        self.log_input = log_input

    def extra_repr(self) -> str:
        return "log_input=True" if self.log_input else ""

    def potential(self, x: Tensor) -> Tensor:
        return torch.xlogy(x, x) - x

    def mirror(self, x: Tensor) -> Tensor:
        return x.log()

    def unmirror(self, u: Tensor) -> Tensor:
        return u.exp()

    def _objective(self, z: Tensor, axes: int) -> Objective:
        if self._user_written():
            return super()._objective(z, axes)
        return Objective(z, LOGITS if self.log_input else ENTROPY)

    def _terms(self, x: Tensor, z: Tensor) -> Tensor:
        # Zero entries are kept out of the logarithms, whose gradients there would be NaN.
        empty = x == 0
        logits = z.masked_fill(empty, 0) if self.log_input else z.masked_fill(empty, 1).log()
        ratio = x.masked_fill(empty, 1).log() - logits
        return x * ratio - x + (z.exp() if self.log_input else z)
