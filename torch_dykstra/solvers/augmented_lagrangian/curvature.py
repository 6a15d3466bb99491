"""The `D` and the `C` of `linalg/kkt.py`'s system, for a Newton step and for the adjoint."""

from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor

from ...certificates.acceptance import Certificate
from ...linalg.kkt import Coupling
from ...linalg.maps import LinearMap
from ...model.problem import Problem

Operator: TypeAlias = Callable[[Tensor], Tensor]

_LEAST_DAMPING = 1e-8
"""Of the Hessian's diagonal. It keeps half the digits of a step along a flat direction."""
_FEW_SETS = 2
"""The Jacobians of so many sets have few distinct eigenvalues between them."""


def damping_for(problem: Problem) -> float:
    """The proximal term, which must outweigh the negative eigenvalues that rounding leaves."""
    hessian = problem.objective.hessian
    rounding = 0 if hessian is None else hessian.height * torch.finfo(hessian.matrix.dtype).eps
    return max(_LEAST_DAMPING, 4 * rounding)


def inverse_curvature(certificate: Certificate, slope: Tensor, damping: float) -> Tensor:
    """`D`. Where the Hessian may be singular, it is a proximal term's."""
    geometry = certificate.geometry
    if geometry.hessian is not None:
        return slope / damping
    return slope if geometry.weights is None else slope.where(geometry.weights > 0, slope / damping)


def stiffness_of(jacobian: Operator, epsilon: Tensor) -> Operator:
    """The Hessian of the curved sets' penalty: `(I - J) / ε`, for their projection's Jacobian."""
    return lambda vectors: (vectors - jacobian(vectors)) / epsilon


def coupling_of(certificate: Certificate, stiffness: Operator, epsilon: Tensor) -> Coupling | None:
    """`C`: a full Hessian, and `Lᵀ (I - J) L / ε` for the curved sets."""
    curved, geometry = certificate.curved, certificate.geometry
    if geometry.hessian is None and not curved.size:
        return None

    def product(v: Tensor) -> Tensor:
        total = curved.transpose(stiffness(curved.apply(v)))
        return total if geometry.hessian is None else total + geometry.lift(v)

    z = certificate.form.objective.z
    diagonal = torch.zeros_like(z)
    if curved.size:
        diagonal = diagonal + curved.transpose(_typical(stiffness, epsilon), LinearMap.square)
    if geometry.hessian is not None:
        return Coupling(product, diagonal + geometry.diagonal(z), is_clustered=False)
    has_no_map = geometry.plain and all(each.constraint.map is None for each in curved.sets)
    return Coupling(product, diagonal, is_clustered=has_no_map and len(curved.sets) <= _FEW_SETS)


def _typical(stiffness: Operator, epsilon: Tensor) -> Tensor:
    """One probe shows whether a set is stiff in most directions, or only along its normal."""
    places = torch.arange(epsilon.shape[-1], device=epsilon.device, dtype=epsilon.dtype)
    signs = places.square().cos().sign().expand_as(epsilon)  # They have no pattern, and no seed.
    diagonal = (stiffness(signs) * signs).clamp(min=0).minimum(1 / epsilon)
    return diagonal.median(-1, keepdim=True).values.expand_as(signs)
