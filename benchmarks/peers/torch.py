"""What people write in plain torch: Sinkhorn's iteration on logarithms, unrolled by autograd."""

import torch

from benchmarks.problems import Points
from benchmarks.timing import Pass, torch_pass

# The graph of a longer loop takes gigabytes.
MOST_SWEEPS = 2000


def prepare(points: Points, marginals: float) -> Pass:
    """The sweeps are counted in advance, so the timed loop makes no test."""
    logits, sweeps = torch.tensor(points.z), 0
    while sweeps < MOST_SWEEPS and (sweeps == 0 or _imbalance(logits) > marginals):
        logits, sweeps = _sweep(logits), sweeps + 1

    def layer(logits: torch.Tensor) -> torch.Tensor:
        for _ in range(sweeps):
            logits = _sweep(logits)
        return logits.exp()

    return torch_pass(layer, points.z, points.cotangent)


def _sweep(logits: torch.Tensor) -> torch.Tensor:
    logits = logits - logits.logsumexp(-1, keepdim=True)
    return logits - logits.logsumexp(-2, keepdim=True)


def _imbalance(logits: torch.Tensor) -> float:
    return float((logits.exp().sum(-1) - 1).abs().max())
