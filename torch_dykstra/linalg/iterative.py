"""Preconditioned conjugate gradients in torch, for a batch of systems."""

from collections.abc import Callable

import torch
from torch import Tensor

_MOST_STEPS = 2000
_STEPS_BETWEEN_READS = 4
"""A read on the host waits for the device, and a few idle steps cost less."""


def conjugate_gradients(
    precondition: Callable[[Tensor], tuple[Tensor, ...]],
    rest: Callable[[Tensor], Tensor],
    residual: Tensor,
    accuracy: float,
    allowed: Tensor | None = None,
) -> list[Tensor]:
    """Solve `(P + rest) v = residual`. No product with `P` is needed, however stiff it is.

    `precondition` gives `P⁻¹ r`, and perhaps more that is linear in it, which is carried along.
    A sample stops once its residual has fallen by `accuracy`, or is within `allowed` in each entry.
    """
    direction = list(precondition(residual))
    stiff_image = residual  # P times the direction, which follows the same recurrence
    found = [torch.zeros_like(each) for each in direction]
    energy = _dot(residual, direction[0])
    goal = accuracy**2 * energy
    for step in range(_budget(residual.shape[-1])):
        is_running = energy > goal
        if allowed is not None:
            is_running = is_running & (residual.abs() > allowed).any(-1, keepdim=True)
        if (step % _STEPS_BETWEEN_READS == 0 or allowed is not None) and not is_running.any():
            break
        image = stiff_image + rest(direction[0])
        curvature = _dot(direction[0], image)
        alpha = torch.where(is_running & (curvature > 0), energy / curvature, 0)
        found = [each + alpha * move for each, move in zip(found, direction, strict=True)]
        residual = residual - alpha * image
        scaled = precondition(residual)
        last_energy = energy
        energy = _dot(residual, scaled[0]) * (alpha > 0)
        beta = torch.where(is_running, energy / last_energy, 0)
        direction = [each + beta * move for each, move in zip(scaled, direction, strict=True)]
        stiff_image = residual + beta * stiff_image
    return found


def _budget(size: int) -> int:
    """Exact arithmetic would need `size` steps, and rounding can make that several times more."""
    return min(4 * size + 20, _MOST_STEPS)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)
