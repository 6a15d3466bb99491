"""The interior of a set that is known only by its projection."""

import math
from collections.abc import Callable, Iterator
from functools import reduce

import torch
from torch import Tensor

_ENTRIES = 2**22
"""The most in one batch of probes."""


def margin(
    project: Callable[[Tensor], Tensor], span: int, w: Tensor, reach: Tensor | None
) -> Tensor:
    """At most the distance from `w` to the outside of the set, and negative there."""

    def distance(points: Tensor) -> Tensor:
        moves = points - project(points)
        return torch.linalg.vector_norm(moves, dim=tuple(range(-span, 0)), keepdim=True)

    best = -distance(w)
    for step in () if reach is None else [reach / 16**power for power in range(4)]:
        # The hull of the 2n points w ± δ e_j holds a ball of radius δ / √n.
        farthest = reduce(
            torch.maximum, (distance(some).amax(0) for some in _probes(span, w, step))
        )
        best = best.maximum(step / math.sqrt(w.shape[-span:].numel()) - farthest)
    return best


def inward(project: Callable[[Tensor], Tensor], span: int, w: Tensor, reach: Tensor) -> Tensor:
    """Points of the set that surround `w` have their mean inside it."""
    total = reduce(torch.add, (project(some).sum(0) for some in _probes(span, w, reach)))
    return total / (2 * w.shape[-span:].numel()) - project(w)


def _probes(span: int, w: Tensor, reach: Tensor) -> Iterator[Tensor]:
    """The points `w ± reach e_j` over the last `span` axes, some at a time on a new first axis."""
    places = torch.arange(w.shape[-span:].numel(), device=w.device)
    for some in places.split(max(_ENTRIES // w.numel(), 1)):
        units = (some[:, None] == places).view(-1, *[1] * (w.ndim - span), *w.shape[-span:])
        yield w + reach * units
        yield w - reach * units
