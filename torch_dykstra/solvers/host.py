"""The host route: one copy from the device, the CPU's solvers, and one copy back."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..model.problem import Problem
from ..runtime.backends import has_float64, is_reference
from ..runtime.private_torch import tree_map_only
from . import closed_form
from .protocol import Differentiate, Functions, Solve, Solver

CPU = torch.device("cpu")


def is_needed(problem: Problem) -> bool:
    """A user's module may be tied to its device, so it stays there if it can."""
    if problem.z.is_cpu:
        return False
    return not (has_float64(problem.z.device) and (is_reference() or problem.user_written()))


def row(solve: Solve, adjoint: Differentiate) -> Solver:
    """`solve` and `adjoint` are the CPU's."""
    moved = Functions(partial(run, solve), partial(run, adjoint))
    return Solver("host", _applies, moved.bind, is_final=True)


def _applies(problem: Problem) -> bool:
    """A closed form is a few operators, which any device can run."""
    return is_needed(problem) and not closed_form.applies(problem)


def run(function: Callable[..., Any], problem: Problem, *arguments: Any) -> Any:
    layout, tensors = problem.flatten()
    tensors, arguments = _moved((tensors, arguments), CPU)
    with nullcontext() if torch.get_default_device() == CPU else CPU:
        found = function(Problem.unflatten(layout, tensors), *arguments)
    return _moved(found, problem.z.device)


def _moved(tree: Any, device: torch.device) -> Any:
    """The same nest, with its tensors on `device`."""
    found: dict[int, Tensor] = {}
    tree_map_only(Tensor, lambda tensor: found.setdefault(id(tensor), tensor), tree)
    # The widest come first, so that each tensor's bytes stay aligned.
    tensors = sorted(found.values(), key=Tensor.element_size, reverse=True)
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors):
        return tree_map_only(Tensor, lambda tensor: tensor.to(device), tree)
    copies = dict(zip(map(id, tensors), _copied_together(tensors, device), strict=True))
    return tree_map_only(Tensor, lambda tensor: copies[id(tensor)], tree)


def _copied_together(tensors: Sequence[Tensor], device: torch.device) -> list[Tensor]:
    """Each copy between devices is a wait, so the tensors travel as one string of bytes."""
    cores = [t[tuple(slice(None if step else 1) for step in t.stride())] for t in tensors]
    parts = [core.detach().contiguous().view(-1) for core in cores]
    parts = [part.as_strided(part.shape, (1,)).view(torch.uint8) for part in parts]
    pieces = torch.cat(parts).to(device).split([len(part) for part in parts])
    return [
        piece.view(tensor.dtype).view(core.shape).clone().expand(tensor.shape).detach()
        for piece, core, tensor in zip(pieces, cores, tensors, strict=True)
    ]
