"""A batch a few samples at a time, for a solver that holds matrices for each of them."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..model.problem import Problem
from ..model.solution import ActiveSet, Adjoint, Settings, Solution, picked
from ..runtime.memory import memory_limit

_PIECE = 2**29
"""In bytes."""


def solve(
    solver: Callable[..., Solution], problem: Problem, settings: Settings, more: int = 0
) -> Solution:
    """`more` counts the numbers for each sample that the solver holds beyond the usual."""

    def piece(some: Problem, samples: Any) -> Solution:
        return solver(some, settings._replace(start=picked([settings.start], samples)[0]))

    return _in_pieces(problem, piece, more)


def adjoint(
    solver: Callable[..., Adjoint], problem: Problem, active: ActiveSet, g: Tensor, h: Tensor | None
) -> Adjoint:
    def piece(some: Problem, samples: Any) -> Adjoint:
        return solver(some, ActiveSet(*picked(active, samples)), *picked((g, h), samples))

    return _in_pieces(problem, piece)


def _in_pieces(problem: Problem, run: Callable[[Problem, Any], Any], more: int = 0) -> Any:
    """The matrices are held for each sample even where the batch shares `A`."""
    size = problem.z.shape[1:].numel()
    height = sum(problem.sizes())
    is_dense = size <= 256 or all(each.map.indices is None for each in problem.rows)
    in_matrices = min(height + size * bool(problem.curved), 4096) * size * is_dense
    entries = in_matrices + 64 * (size + height) + more
    count = max(1, int(min(_PIECE, memory_limit() / 8) // (32 * entries)))
    if count >= len(problem.z) or problem.user_written():
        return run(problem, slice(None))
    groups = torch.arange(len(problem.z), device=problem.z.device).split(count)
    parts = [run(problem.select(samples), samples) for samples in groups]
    return type(parts[0])._make(map(torch.cat, zip(*parts, strict=True)))
