"""Refusing an objective that is not convex."""

import torch
from torch import Tensor

from ..linalg.compiled import ldl, symbolic
from ..linalg.dense import cholesky_ex
from ..linalg.maps import LinearMap
from ..linalg.samples import any_on_host
from ..runtime.rounding import EPS
from ..runtime.storage import array
from .mirror import Mirror
from .problem import BREGMAN, Objective

SINGLE = torch.finfo(torch.float32).eps
_BITS = 40
"""Of a mantissa: more than float32 and its symmetric part fill, and far fewer than float64 does."""
_DOUBLE = 1e-10
"""How far below 0 an eigenvalue may lie by the arithmetic of float64, with a unit diagonal."""
_CANCELLED = 1e-3
"""Of the margin, and of the largest entry of the diagonal: the least that another counts for."""
_TINY = 1e-300
"""What a diagonal of zeros counts for."""


def check_convex(objective: Objective) -> Tensor | None:
    """Returns the samples whose Hessian is convex only to its rounding, or None if none is."""
    if objective.weights is not None:
        check_weights(objective.weights)
    if objective.kind == BREGMAN:
        Mirror(objective).check()
    hessian = objective.hessian
    if hessian is None:
        return None
    hessian = hessian._replace(axis=-1, span=1)
    is_rounded = _is_indefinite(hessian, max(4 * hessian.height * EPS, _DOUBLE))
    if not any_on_host(is_rounded):
        return None
    if any_on_host(is_rounded & _is_indefinite(hessian, _margin(hessian))):
        name = "Mahalanobis's Q" if objective.linear is None else "hessian"
        raise ValueError(
            f"{name} must be positive semidefinite, but it is indefinite: it has a negative "
            "eigenvalue. Form it as M @ M.mT, or add a multiple of the identity"
        )
    return is_rounded.reshape(-1)


def check_weights(weights: Tensor) -> None:
    wrong = (weights < 0) | weights.isinf()
    if any_on_host(wrong):
        example = weights[wrong][0].item()
        raise ValueError(f"weights must be finite, and 0 or above 0, but one is {example:g}")


def least_shift(hessian: LinearMap) -> Tensor:
    """A diagonal that makes a Hessian convex: a share of its own, from float32's epsilon up."""
    diagonal = hessian.diagonal()
    margin = torch.full_like(diagonal[..., :1], SINGLE)
    while any_on_host(is_short := _is_indefinite(hessian, margin)[..., None] & (margin < 1)):
        margin = torch.where(is_short, 2 * margin, margin)
    return margin * _floored(diagonal, margin)


def _margin(hessian: LinearMap) -> Tensor | float:
    """How far rounding can move an eigenvalue, once the diagonal is 1."""
    entries = hessian.matrix.detach()
    if entries.dtype != torch.float64:
        return 4 * hessian.height * torch.finfo(entries.dtype).eps
    # Entries that were widened from float32 end in zeros.
    tails = (entries.nan_to_num(0.0, 0.0, 0.0).frexp().mantissa * 2.0**_BITS).frac()
    ones = entries.new_ones(hessian.height)
    filled, with_tails = (
        hessian.with_entries((each != 0).double()).apply(ones).amax(-1, keepdim=True)
        for each in (entries, tails)
    )
    return 4 * SINGLE * filled.clamp(max=hessian.height) * (with_tails == 0)


def _floored(diagonal: Tensor, margin: Tensor | float) -> Tensor:
    """An entry that cancelled to nothing is only as exact as the others."""
    sizes = diagonal.abs()
    return sizes + _CANCELLED * margin * sizes.amax(-1, keepdim=True)


def _is_indefinite(hessian: LinearMap, margin: Tensor | float) -> Tensor:
    """For each matrix: beyond `margin`, once its diagonal is 1. One with NaN is data, so is not."""
    size = hessian.height
    entries = hessian.matrix.detach()
    hessian = hessian.with_entries(entries.double().nan_to_num(0.0, 0.0, 0.0))
    scales = _floored(hessian.diagonal(), margin).clamp(min=_TINY).rsqrt()
    if hessian.indices is None:
        scaled = hessian.matrix * scales.unsqueeze(-1) * scales.unsqueeze(-2)
        scaled.diagonal(0, -2, -1).add_(margin)
        failed = cholesky_ex(scaled).info != 0
        return failed & entries.isfinite().all(-1).all(-1)
    sums = hessian.abs().apply(scales.new_ones(size))
    # Gershgorin's discs spare the factor.
    is_in_doubt = (sums > 2 * hessian.diagonal()).any(-1) & entries.isfinite().all(-1)
    if not any_on_host(is_in_doubt):
        return is_in_doubt
    row, column = hessian.indices
    unit = hessian.with_entries(hessian.matrix * scales[..., row] * scales[..., column])
    is_definite = is_in_doubt.new_tensor(_have_positive_pivots(unit.coalesced(size), margin))
    return is_in_doubt & ~is_definite.view(is_in_doubt.shape)


def _have_positive_pivots(matrix: LinearMap, shift: Tensor | float) -> list[bool]:
    """Of sparse symmetric matrices, with `shift` added to their diagonals."""
    assert matrix.indices is not None
    row, column = array(matrix.indices.cpu())
    below = row > column
    count = matrix.matrix.shape[:-1].numel()
    diagonals = array((matrix.diagonal() + shift).cpu()).reshape(count, matrix.height)
    pattern = symbolic.analyse(row[below], column[below], matrix.height)
    entries = array(matrix.matrix.cpu()).reshape(count, len(row))[:, below]
    return [
        bool((diagonal > 0).all() and ldl.Factorisation(*pattern, each, diagonal).has_signs)
        for each, diagonal in zip(entries, diagonals, strict=True)
    ]
