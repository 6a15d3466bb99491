"""What the proof needs to know about an objective `F`, and its Bregman remainder `D`."""

import math

import torch
from torch import Tensor

from ...linalg.dense import eigvalsh
from ...linalg.maps import LinearMap
from ...model.mirror import Geometry
from ...model.problem import LOGITS, QUADRATIC, Problem
from ...model.standard_form import stack_objective
from ...runtime.rounding import EPS
from .equalities import DENSE_ENTRIES
from .rounding import SMALLEST, largest, norm, pattern


class Quadratic:
    """`F = ½ (x - z)ᵀ Q (x - z) + qᵀ x`."""

    def __init__(self, problem: Problem) -> None:
        objective = stack_objective(problem)
        given = problem.objective.hessian
        self.geometry = Geometry(objective)
        self.z = objective.z
        hessian = objective.hessian
        self.sizes = Geometry(objective._replace(hessian=hessian and hessian.abs(), linear=None))
        ones = torch.ones_like(self.z)
        self.most = largest(self.sizes.lift(ones))
        self.rounding = 4 * EPS * ones[:, :1]
        """Of a product with `Q`, relative to its terms."""
        if given is None or hessian is None:
            self.least = self.sizes.lift(ones).amin(-1, keepdim=True)
            return
        self.rounding = self.rounding + EPS * largest(pattern(hessian).apply(ones))
        if given.indices is None:  # Its symmetric part was taken in its own dtype.
            self.rounding = self.rounding + torch.finfo(given.matrix.dtype).eps / 2
        self.least = _least_eigenvalue(hessian, self.rounding)

    def domain(self) -> tuple[Tensor, Tensor]:
        return self.geometry.domain()

    def enter(self, x: Tensor) -> Tensor:
        return x

    def gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """`∇F(x)`, and a bound on its rounding error."""
        gradient = self.geometry.gradient(x)
        return gradient, self.rounding * self.sizes.lift((x - self.z).abs()) + EPS * gradient.abs()

    def softness(self, x: Tensor) -> tuple[Tensor, float]:
        """`(a, b)` such that `D(x + d, x) ≥ ‖d‖² / 2 (a + b ‖d‖)`."""
        return (1 / self.least).where(self.least > 0, math.inf).expand(len(x), 1), 0

    def remainder(self, x: Tensor, radius: Tensor, free: Tensor) -> Tensor:
        """The most that `D(x + d, x)` can be, if `d` is within `radius` and on `free` entries."""
        return self.most * (1 + self.rounding) * radius.square() / 2


def _least_eigenvalue(hessian: LinearMap, rounding: Tensor) -> Tensor:
    """A lower bound, by Gershgorin's discs, or from the matrix scaled to a unit diagonal."""
    size = hessian.height
    diagonal = hessian.diagonal()
    discs = 2 * diagonal - (1 + 2 * rounding) * hessian.abs().apply(torch.ones_like(diagonal))
    least = discs.amin(-1, keepdim=True)
    if size * size > DENSE_ENTRIES:
        return least
    scales = diagonal.rsqrt()
    scaled = hessian.dense(size) * scales[:, None] * scales[..., None]
    error = (rounding + 4 * size * EPS) * largest(scaled.abs().sum(-1))
    value = eigvalsh(scaled.nan_to_num(0.0, 0.0, 0.0))[:, :1] - error
    return least.fmax(value * diagonal.amin(-1, keepdim=True))


class Entropy:
    """`F = Σ x log(x / z) - x + z`, with the methods of `Quadratic`."""

    def __init__(self, problem: Problem) -> None:
        z = problem.z.flatten(1)
        self.logits = z if problem.objective.kind == LOGITS else z.log()

    def domain(self) -> tuple[Tensor, Tensor]:
        zero = torch.zeros_like(self.logits)
        return zero, zero.masked_fill(self.logits != -math.inf, math.inf)

    def enter(self, x: Tensor) -> Tensor:
        """`x`, with its underflows lifted to where `F` has a gradient."""
        return x.clamp(min=SMALLEST**2)

    def gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return x.log() - self.logits, 4 * EPS * (x.log().abs() + self.logits.abs())

    def softness(self, x: Tensor) -> tuple[Tensor, float]:
        # The second derivative is 1 / x, and no entry between x and x + d exceeds max x + ‖d‖.
        return largest(x) + SMALLEST**2, 1

    def remainder(self, x: Tensor, radius: Tensor, free: Tensor) -> Tensor:
        # Entry by entry, D(x + d, x) ≤ |d| (1 + log(1 + |d| / x)).
        return radius * norm((1 + (x + radius).log() - x.log()).where(free, 0))


def objective_of(problem: Problem) -> Quadratic | Entropy:
    return Quadratic(problem) if problem.objective.kind == QUADRATIC else Entropy(problem)
