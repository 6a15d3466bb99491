"""The loop, differentiated through its own steps."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..autograd import Gradients, Routine, Spec, Tensors
from ..backends import without_autocast
from ..status import Status
from .calculus import autograd_available
from .implicit import Cycles, cleaned, cycle, differentiate
from .samples import choose, look


def unroll(spec: Spec, inputs: Tensors) -> list[Tensor]:
    """The outputs of `cycle`, with autograd watching."""
    outputs = cycle(spec, inputs)
    sound = outputs[3] != Status.NOT_FINITE
    if not torch.is_grad_enabled() or not look(~sound):
        return outputs
    # A NaN in the graph would reach the gradients of shared tensors, so the run is repeated.
    outputs[0] = choose(sound, cycle(spec, cleaned(inputs, sound))[0], math.nan)
    return outputs


class _Replayed(Cycles):
    """The same as an operator, for tracers. Its backward pass runs the cycles again."""

    name = "cycles_unrolled"

    def keep(self, spec: Spec, inputs: Tensors, outputs: Tensors, needs: Sequence[bool]) -> Tensors:
        return inputs

    def pull_back(
        self, spec: Spec, kept: Tensors, gradients: Gradients, needs: Sequence[bool]
    ) -> Gradients:
        if gradients[0] is None:
            return [None] * len(needs)
        wanted = tuple(bool(n) and t.is_floating_point() for n, t in zip(needs, kept, strict=True))
        found = iter(_REPLAY((spec, wanted), [gradients[0], *kept]))
        return [next(found) if want else None for want in wanted]


class _Replay(Routine):
    """Inputs: the gradient of x, then those of `cycle`. Outputs: the gradients that are wanted."""

    name = "cycles_replay"

    def compute(self, spec: Spec, inputs: Tensors) -> Tensors:
        with autograd_available(inputs) as (seed, *usable), without_autocast(seed):
            found = differentiate(lambda varied: unroll(spec[0], varied)[0], usable, spec[1], seed)
        layout = torch.contiguous_format
        return [each.clone(memory_format=layout) for each in found if each is not None]

    def allocate(self, spec: Spec, inputs: Tensors) -> Tensors:
        return [t.new_empty(t.shape) for t, want in zip(inputs[1:], spec[1], strict=True) if want]

    def ranks(self, spec: Spec, inputs: Tensors) -> Sequence[int | None]:
        return [None] * len(inputs)

    def pull_back(
        self, spec: Spec, kept: Tensors, gradients: Gradients, needs: Sequence[bool]
    ) -> Gradients:
        raise NotImplementedError(
            "method='map' and gradient='unrolled' have forward-mode and second derivatives only "
            "in eager calls with grad mode on, not under compile, export or no_grad"
        )


REPLAYED, _REPLAY = _Replayed(), _Replay()
