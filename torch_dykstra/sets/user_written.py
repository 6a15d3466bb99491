"""Checks on the user's own sets and divergences, whose mistakes would otherwise be silent."""

from typing import Any

import torch
from torch import Tensor

from ..linalg.samples import any_on_host
from ..model.problem import Problem
from ..runtime.backends import has_float64
from ..runtime.private_torch import is_batched, tree_map_only, without_saving_hooks


class _Promoting(torch.overrides.TorchFunctionMode):
    """Takes every float32 operand for a float64 one."""

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        operands = tree_map_only(
            Tensor, lambda t: t.double() if t.dtype == torch.float32 else t, args
        )
        return function(*operands, **(kwargs or {}))


def in_float64(method: Any, z: Tensor) -> Any:
    """The solvers work in float64, which a method with float32 constants of its own may refuse."""
    try:
        return method(z.clone())  # A copy, since it may work in place.
    except RuntimeError:
        with _Promoting():
            return method(z.clone())


def checked_projection(module: Any, z: Tensor) -> Tensor:
    name = type(module).__name__
    point = in_float64(module.project, z)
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


def is_differentiable(module: Any, z: Tensor) -> bool:
    try:
        with torch.enable_grad(), without_saving_hooks():
            checked_projection(module, z.detach().requires_grad_())
    except RuntimeError:
        return False
    return True


def _left_the_graph(z: Tensor, point: Tensor) -> bool:
    lost = z.requires_grad and not point.requires_grad and torch.is_grad_enabled()
    # Under vmap a tensor does not say whether it has a graph.
    return lost and not is_batched(point)


def _is_one_point(module: Any, point: Tensor) -> bool:
    """In any larger set, a push in a generic direction or its opposite moves the point."""
    push = torch.arange(1, point.numel() + 1, device=point.device).view(point.shape).sin()
    push = push * (1 + point.abs())
    return not any(
        any_on_host((module.project(point + p) - point).abs() > 0) for p in (push, -push)
    )


def check_tensors_are_known(problem: Problem) -> None:
    """The implicit derivative reaches only a module's own tensors, so any other is an error."""
    if not torch.is_grad_enabled():
        return
    place = problem.z.device if has_float64(problem.z.device) else "cpu"
    bare = problem.map_tensors(lambda t: t.detach().to(place)).double()
    probes = [(each.set, "project", each.values(bare.z), each.map) for each in bare.curved]
    for opaque, method, probe, matrix in [
        (bare.objective.divergence, "mirror", bare.z, None),
        *probes,
    ]:
        if opaque is None or opaque.lacks is not None:
            continue
        module = opaque.module()
        image = in_float64(
            getattr(module, method), probe if matrix is None else probe.unflatten(-1, opaque.view)
        )
        if isinstance(image, Tensor) and image.requires_grad:
            raise ValueError(
                f"{type(module).__name__} uses a tensor that needs a gradient but is not one of "
                "its attributes, so the gradient would be lost. Assign it as `self.name = tensor`, "
                "not inside a list or a closure"
            )
