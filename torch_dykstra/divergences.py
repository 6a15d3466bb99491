"""What "nearest" means."""

import torch
from torch import Tensor

from .arguments import Values, as_tensor, check_fits
from .sets.base import TensorHolder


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

    def _check(self, z: Tensor) -> None:
        """Raise `ValueError` unless the divergence's shapes fit `z`."""

    def _distance(self, x: Tensor, z: Tensor, axes: int) -> Tensor:
        terms = self.potential(x) - self.potential(z) - self.mirror(z) * (x - z)
        # An entry that is pinned to the edge of the domain would give infinity times zero.
        return _total(terms.masked_fill(x == z, 0), axes)


class Euclidean(Divergence):
    """`Σ weights (x - z)²`, with positive weights that broadcast to `z`.

    `Result.distance` is the square root of that sum.
    """

    weights: Tensor | None

    def __init__(self, weights: Values | None = None) -> None:
        super().__init__()
        self.weights = None if weights is None else as_tensor(weights, "weights")
        if self.weights is None or isinstance(weights, Tensor) or torch.compiler.is_compiling():
            return  # A tensor's values may change, or sit on a device: the solver checks them.
        wrong = self.weights[(self.weights <= 0) | self.weights.isinf()]
        if wrong.numel():
            raise ValueError(f"weights must be finite and above 0, but one is {wrong[0].item():g}")

    def potential(self, x: Tensor) -> Tensor:
        return self.mirror(x) * x / 2

    def mirror(self, x: Tensor) -> Tensor:
        return x if self.weights is None else x * self.weights.to(x)

    def unmirror(self, u: Tensor) -> Tensor:
        return u if self.weights is None else u / self.weights.to(u)

    def _check(self, z: Tensor) -> None:
        if self.weights is not None:
            check_fits(self.weights, z.shape, "weights", z)

    def _distance(self, x: Tensor, z: Tensor, axes: int) -> Tensor:
        move = x - z if self.weights is None else (x - z) * self.weights.to(x).sqrt()
        return torch.linalg.vector_norm(move.flatten(-axes), dim=-1)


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

    def _distance(self, x: Tensor, z: Tensor, axes: int) -> Tensor:
        # Zero entries are kept out of the logarithms, whose gradients there would be NaN.
        empty = x == 0
        logits = z.masked_fill(empty, 0) if self.log_input else z.masked_fill(empty, 1).log()
        ratio = x.masked_fill(empty, 1).log() - logits
        return _total(x * ratio - x + (z.exp() if self.log_input else z), axes)


def _total(terms: Tensor, axes: int) -> Tensor:
    return terms.flatten(-axes).sum(-1)
