"""Anderson's extrapolation of a fixed-point iteration, sample by sample."""

import math

import torch
from torch import Tensor

_MEMORY = 8
"""Steps that are mixed: as many as there are between two changes of the penalty."""
_MOST_GROWTH = 4
"""Of the least squared residual so far. A mixture may be worse for a step, but not much."""
_DAMPING_POWER = 0.75
"""Of epsilon: well above the rounding of the Gram matrix, and too small to slow the mixing."""


class Anderson:
    """Speeds up `w ← w + f(w)`, an iteration whose plain steps never lengthen the residual `f`.

    It mixes the last few steps so as to cancel `f`. A mixture that fails is given up for the plain
    step that it replaced.
    """

    accepted: Tensor
    """`(batch, 2, size)`: `w + f` and `f`, at the last point that was accepted."""
    changes: Tensor
    """`(batch, 2, memory, size)`: their latest changes, in a ring."""

    def __init__(self, like: Tensor) -> None:
        self.damping = torch.finfo(like.dtype).eps ** _DAMPING_POWER
        self.least_square = like.new_full(like.shape[:1], math.inf)
        self.is_mixed = torch.zeros_like(self.least_square, dtype=torch.bool)
        """Whether the point that was last returned is a mixture."""
        self.is_rejected = self.is_mixed
        """Whether the point that was last given was one that failed."""
        self.count = 0

    @property
    def residual(self) -> Tensor:
        """`f` at the last point that was accepted."""
        return self.accepted[:, 1]

    def forget(self, samples: Tensor) -> None:
        """Start afresh where the iteration itself has changed."""
        self.least_square = self.least_square.masked_fill(samples, math.inf)
        self.is_mixed = self.is_mixed & ~samples

    def step(self, w: Tensor, f: Tensor) -> Tensor:
        """The next point, given this one and its `f`. Both have one axis after the batch."""
        self._remember(w, f)
        moves, slopes = self.changes.unbind(1)
        gram = slopes @ slopes.mT
        # Damping by the moves' size keeps a stall, where f does not change, from flinging w away.
        damping = self.damping * self.changes.square().sum((1, 3))
        gram.diagonal(0, 1, 2).add_(damping + (damping == 0))
        # Least squares for `slopes weights ≈ f`. A cleared memory gives 0, and so the plain step.
        weights = torch.linalg.solve_ex(gram, slopes @ f[..., None]).result.nan_to_num(0, 0, 0)
        return self.accepted[:, 0] - (weights.mT @ moves)[:, 0]

    def _remember(self, w: Tensor, f: Tensor) -> None:
        """Accept this point, or reject it and clear the memory."""
        pair = torch.stack([w + f, f], 1)
        if not self.count:
            self.accepted = pair
            self.changes = pair.new_zeros(len(w), 2, _MEMORY, w.shape[1])
        square = f.square().sum(1)
        self.is_rejected = self.is_mixed & ~(square <= _MOST_GROWTH * self.least_square)
        self.is_mixed = ~self.is_rejected & self.least_square.isfinite()
        self.changes[:, :, self.count % _MEMORY] = pair - self.accepted
        self.changes.masked_fill_(~self.is_mixed[:, None, None, None], 0)
        self.accepted = self.accepted.where(self.is_rejected[:, None, None], pair)
        self.least_square = self.least_square.fmin(square)
        self.count += 1
