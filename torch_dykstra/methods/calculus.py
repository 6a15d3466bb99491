"""Derivatives of sets and divergences, wherever they are needed."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext

import torch
from torch import Tensor

_KEYS = torch._C.DispatchKey


def linearize(
    function: Callable[..., Tensor], *points: Tensor
) -> Callable[[Tensor], Sequence[Tensor]]:
    """The vector–Jacobian product of `function`. It is differentiable if grad mode is on."""
    if torch._C._are_functorch_transforms_active():
        return torch.func.vjp(function, *points)[1]
    # Plain autograd is cheaper than torch.func, and accepts every custom Function.
    nested = torch.is_grad_enabled()
    with torch.enable_grad(), nullcontext() if nested else _without_saving_hooks():
        # An alias makes the derivative partial, even if one point was computed from another.
        aliases = [
            p.view_as(p) if nested and p.requires_grad else p.detach().requires_grad_()
            for p in points
        ]
        output = function(*aliases)

    def product(vector: Tensor) -> Sequence[Tensor]:
        if not output.requires_grad:
            return [torch.zeros_like(point) for point in points]
        found = torch.autograd.grad(output, aliases, vector, True, nested, allow_unused=True)
        return [torch.zeros_like(p) if g is None else g for p, g in zip(points, found, strict=True)]

    return product


def _without_saving_hooks() -> AbstractContextManager[None]:
    """Activation checkpointing would otherwise rerun the whole solve for each private graph."""
    if torch._C._autograd._top_saved_tensors_default_hooks(False) is None:
        return nullcontext()
    return torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda tensor: tensor)


@contextmanager
def autograd_available(tensors: Sequence[Tensor]) -> Iterator[list[Tensor]]:
    """Let `linearize` work inside an operator or in inference mode, on the tensors yielded."""
    with (
        torch.inference_mode(False),
        torch._C._SetExcludeDispatchKeyGuard(_KEYS.AutogradFunctionality, False),
        torch._C._SetExcludeDispatchKeyGuard(_KEYS.ADInplaceOrView, False),
        torch.no_grad(),
    ):
        yield [t.clone() if t.is_inference() else t.detach() for t in tensors]
