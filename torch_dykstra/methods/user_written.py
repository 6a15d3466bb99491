"""Checks on the user's own sets and divergences, whose mistakes would otherwise be silent."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..divergences import Divergence
from ..sets.base import ConvexSet
from .samples import look


def checked_projection(module: ConvexSet, z: Tensor) -> Tensor:
    name, point = type(module).__name__, module.project(z)
    if not isinstance(point, Tensor):
        raise TypeError(f"{name}.project must return a tensor, but returned {point!r:.60}")
    if point.shape != z.shape:
        raise ValueError(
            f"{name}.project must keep the shape of z, {tuple(z.shape)}, "
            f"but returned shape {tuple(point.shape)}"
        )
    if _left_the_graph(z, point) and not _is_one_point(module, point):
        raise RuntimeError(
            f"{name}.project is not differentiable, so the gradient would be wrong. Write it in "
            "torch operations, without detach() or NumPy, or as a torch.autograd.Function"
        )
    return point if point.dtype == z.dtype else point.to(z.dtype)


def _left_the_graph(z: Tensor, point: Tensor) -> bool:
    lost = z.requires_grad and not point.requires_grad and torch.is_grad_enabled()
    # Under vmap a tensor does not say whether it has a graph.
    return lost and not torch._C._functorch.is_batchedtensor(point)


def _is_one_point(module: ConvexSet, point: Tensor) -> bool:
    """In any larger set, a push in a generic direction or its opposite moves the point."""
    push = torch.arange(1, point.numel() + 1, device=point.device).view(point.shape).sin()
    push = push * (1 + point.abs())
    return not any(look((module.project(point + p) - point).abs() > 0) for p in (push, -push))


def check_tensors_are_known(z: Tensor, modules: Sequence[ConvexSet | Divergence | None]) -> None:
    """The implicit derivative reaches only a module's own tensors, so any other is an error."""
    if not torch.is_grad_enabled():
        return
    for module in modules:
        assert module is not None
        twin = module.map_tensors(lambda t: t.detach().to(z) if t.is_floating_point() else t)
        probe = z.detach().clone()
        image = twin.project(probe) if isinstance(twin, ConvexSet) else twin.mirror(probe)
        if isinstance(image, Tensor) and image.requires_grad:
            raise ValueError(
                f"{type(module).__name__} uses a tensor that needs a gradient but is not one of "
                "its attributes, so the gradient would be lost. Assign it as `self.name = tensor`, "
                "not inside a list or a closure"
            )
