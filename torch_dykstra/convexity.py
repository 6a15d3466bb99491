"""Refusing an objective that is not convex."""

import torch
from torch import Tensor

from .kernels.cpu import ldl, symbolic
from .linalg.dense import cholesky_ex
from .linalg.maps import LinearMap
from .linalg.samples import look
from .mirror import Mirror
from .problem import BREGMAN, Objective
from .storage import array


def check_convex(objective: Objective) -> None:
    if objective.weights is not None:
        check_weights(objective.weights)
    if objective.hessian is not None and not _is_semidefinite(objective.hessian):
        name = "Mahalanobis's Q" if objective.linear is None else "hessian"
        raise ValueError(
            f"{name} must be positive semidefinite, but it is indefinite: it has a negative "
            "eigenvalue. Form it as M @ M.mT, or add a multiple of the identity"
        )
    if objective.kind == BREGMAN:
        Mirror(objective).check()


def check_weights(weights: Tensor) -> None:
    wrong = (weights < 0) | weights.isinf()
    if look(wrong):
        example = weights[wrong][0].item()
        raise ValueError(f"weights must be finite, and 0 or above 0, but one is {example:g}")


def _is_semidefinite(hessian: LinearMap) -> bool:
    """To rounding, once the diagonal is 1. A matrix with NaN passes, since NaN is data."""
    size, entries = hessian.height, hessian.matrix.detach()
    margin = max(4 * size * torch.finfo(entries.dtype).eps, 1e-10)
    hessian = hessian.with_entries(entries.double().nan_to_num(0.0, 0.0, 0.0))
    diagonal = hessian.diagonal().abs()
    # An entry that cancelled to nothing is only as exact as the others.
    floor = 1e-3 * margin * diagonal.amax(-1, keepdim=True) if size else 0
    scales = (diagonal + floor).clamp(min=1e-300).rsqrt()
    if hessian.indices is None:
        scaled = hessian.matrix * scales.unsqueeze(-1) * scales.unsqueeze(-2)
        scaled.diagonal(0, -2, -1).add_(margin)
        failed = cholesky_ex(scaled).info != 0
        return not look(failed & entries.isfinite().all(-1).all(-1))
    if not entries.isfinite().all():
        return True
    sums = hessian.abs().apply(diagonal.new_ones(size))
    if not look(sums > 2 * hessian.diagonal()):  # Gershgorin's discs spare the factor
        return True
    row, column = hessian.indices
    unit = hessian.with_entries(hessian.matrix * scales[..., row] * scales[..., column])
    return _has_positive_pivots(unit.coalesced(size), margin)


def _has_positive_pivots(matrix: LinearMap, shift: float) -> bool:
    """Of a sparse symmetric matrix, with `shift` added to its diagonal."""
    assert matrix.indices is not None
    row, column = array(matrix.indices.cpu())
    below, count = row > column, matrix.matrix.shape[:-1].numel()
    diagonals = array(matrix.diagonal().cpu()).reshape(count, matrix.height) + shift
    if not (diagonals > 0).all():
        return False
    pattern = symbolic.analyse(row[below], column[below], matrix.height)
    entries = array(matrix.matrix.cpu()).reshape(count, len(row))[:, below]
    samples = zip(entries, diagonals, strict=True)
    return all(ldl.Factorisation(*pattern, *each).has_signs for each in samples)
