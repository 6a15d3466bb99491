"""Finding witnesses, and keeping the best bound that they give."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..divergences import KL, Divergence, Euclidean
from ..sets.base import ConvexSet
from ..status import Status
from .costs import Entropy, Squares
from .feasibility import distance_to
from .optimality import witness_error
from .region import Region, solve
from .rounding import INFLATION, SMALLEST


def error_bound(
    z: Tensor,
    x: Tensor,
    sets: Sequence[ConvexSet],
    duals: Sequence[Tensor],
    divergence: Divergence | None,
    axes: int,
) -> Tensor:
    """An upper bound on `‖x - x*‖₂` over the last `axes` axes, or infinity without a proof."""
    if torch._C._functorch.is_batchedtensor(x):
        raise NotImplementedError(
            "error_bound cannot be read under vmap; give solve() the whole batch instead"
        )
    batch = x.shape[: x.ndim - axes]
    if x.numel() == 0:
        return x.new_zeros(batch)
    if divergence is not None and type(divergence) not in (Euclidean, KL):
        return x.new_full(batch, math.inf)

    exact = z.double()
    kind = Entropy if isinstance(divergence, KL) else Squares
    cost = kind(exact, divergence)
    region = Region(exact, sets, axes, *cost.domain())

    def through(witness: Tensor, its_duals: Sequence[Tensor], wanted: Tensor) -> Tensor:
        if not wanted.any():
            return exact.new_full(batch, math.inf)
        w = cost.enter(region.settle(witness.double()))
        its_error = witness_error(w, its_duals, distance_to(region, w, wanted), cost, region)
        bound = region.norm(x.double() - w) + its_error
        return bound.nan_to_num(math.inf, math.inf).where(wanted, math.inf)

    sharp = solve(exact, sets, divergence=divergence, tol=1e-12)
    bound = through(sharp.x, sharp.duals, sharp.status < Status.INFEASIBLE)
    ratio = region.norm(sharp.x) / region.norm(exact - sharp.x)
    distant = (ratio < 1e-2) & (sharp.status == Status.CONVERGED)
    if kind is Squares and distant.any():
        # A distant z leaves its rounding in the witness. Nearer on the same ray, there is less.
        nearer = sharp.x.lerp(exact, region.spread(ratio.where(distant, 1)))
        polished = solve(nearer, sets, divergence=divergence, tol=1e-12)
        bound = bound.minimum(through(polished.x, sharp.duals, distant))
    doubtful = (sharp.status == Status.MAX_CYCLES) | (sharp.status == Status.INFEASIBLE)
    if doubtful.any():
        # Equalities given in float32 may agree with each other only to that precision.
        rough = solve(exact, sets, divergence=divergence, tol=1e-6)
        doubtful = doubtful & (rough.status < Status.INFEASIBLE)
        bound = bound.minimum(through(rough.x, rough.duals, doubtful))
        # The caller may have spent more cycles than the witness did.
        bound = bound.minimum(through(x, duals, doubtful))
    bound = bound * INFLATION + SMALLEST
    rounded = bound.to(x.dtype)
    return rounded.where(rounded >= bound, rounded.nextafter(rounded.new_tensor(math.inf)))
