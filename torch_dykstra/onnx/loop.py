"""A loop that each of PyTorch's exporters can record."""

from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor

from ..runtime.private_torch import onnx_takes_loops

State: TypeAlias = tuple[Tensor, ...]

MOST_UNROLLED = 200


def repeat(
    cycle: Callable[..., State], is_unfinished: Callable[..., Tensor], state: State, budget: int
) -> State:
    """Further cycles must leave a finished sample's answer alone."""
    if onnx_takes_loops():
        return torch.while_loop(is_unfinished, cycle, state)
    if budget > MOST_UNROLLED:
        raise NotImplementedError(
            f"these sets need a loop in ONNX, which this exporter must unroll, but max_cycles is "
            f"{budget:,}. Give the layer max_cycles={MOST_UNROLLED} or less, or export with "
            "dynamo=True from a recent PyTorch, such as 2.13"
        )
    for _ in range(budget):
        state = cycle(*state)
    return state
