"""Anderson's extrapolation of a fixed-point iteration, sample by sample."""

import math

import torch
from torch import Tensor

MEMORY = 8


class Anderson:
    """Speeds up `w ← w + f(w)`, an iteration whose plain steps never lengthen `f`.

    It mixes the last few steps so as to cancel `f`. A mixture whose `f` is over twice as long as
    the shortest so far is given up for the plain step that it replaced.
    """

    def __init__(self, like: Tensor) -> None:
        self.eps = torch.finfo(like.dtype).eps
        self.length = like.new_full(like.shape[:1], math.inf)
        """The least squared length of `f` so far."""
        self.mixed = self.rejected = torch.zeros_like(self.length, dtype=torch.bool)
        self.count = 0

    @property
    def f(self) -> Tensor:
        """`f` at the last point that was accepted."""
        return self.accepted[..., 1, :]

    def forget(self, samples: Tensor) -> None:
        """Start afresh where the iteration itself has changed."""
        self.length = self.length.masked_fill(samples, math.inf)
        self.mixed = self.mixed & ~samples

    def step(self, w: Tensor, f: Tensor) -> Tensor:
        """The next point, given this one and its `f`. Both have one axis after the batch."""
        pair = torch.stack([w + f, f], -2)
        if not self.count:
            self.accepted = pair
            self.changes = pair.new_zeros(*w.shape[:-1], 2, MEMORY, w.shape[-1])
        length = f.square().sum(-1)
        self.rejected = rejected = self.mixed & ~(length <= 4 * self.length)
        remembers = ~rejected & self.length.isfinite()
        self.changes[..., self.count % MEMORY, :] = pair - self.accepted
        self.changes.masked_fill_(~remembers[..., None, None, None], 0)
        self.accepted = self.accepted.where(rejected[..., None, None], pair)
        self.length = self.length.fmin(length)
        self.mixed, self.count = remembers, self.count + 1

        moves, slopes = self.changes.unbind(-3)
        gram = slopes @ slopes.mT
        # Damping by the moves' size keeps a stall, where f does not change, from flinging w away.
        damping = self.eps**0.75 * self.changes.square().sum((-3, -1))
        gram.diagonal(0, -2, -1).add_(damping + (damping == 0))
        weights = torch.linalg.solve_ex(gram, slopes @ f[..., None]).result.nan_to_num(0, 0, 0)
        return self.accepted[..., 0, :] - (weights.mT @ moves)[..., 0, :]
