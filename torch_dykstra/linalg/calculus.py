"""Derivatives of sets and divergences, wherever they are needed."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext

import torch
from torch import Tensor

from ..runtime.private_torch import in_functorch, without_saving_hooks


def linearize(
    function: Callable[..., Tensor], *points: Tensor
) -> Callable[[Tensor], Sequence[Tensor]]:
    """The vector–Jacobian product of `function`. It is differentiable if grad mode is on."""
    if in_functorch():
        return torch.func.vjp(function, *points)[1]
    # Plain autograd is cheaper than torch.func, and accepts every custom Function.
    nested = torch.is_grad_enabled()
    with torch.enable_grad(), nullcontext() if nested else without_saving_hooks():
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


def differentiate(
    function: Callable[[Sequence[Tensor]], Tensor],
    inputs: Sequence[Tensor],
    needs: Sequence[bool],
    seed: Tensor,
) -> list[Tensor | None]:
    """The product of `seed` with the Jacobian of `function`, for the inputs that need it."""
    wanted = [i for i, t in enumerate(inputs) if needs[i] and t.is_floating_point()]

    def partial(*chosen: Tensor) -> Tensor:
        given = dict(zip(wanted, chosen, strict=True))
        return function([given.get(i, t) for i, t in enumerate(inputs)])

    products = linearize(partial, *(inputs[i] for i in wanted))(seed) if wanted else []
    found = dict(zip(wanted, products, strict=True))
    return [found.get(i) for i in range(len(inputs))]
