"""A batch a few samples at a time, for a solver that holds matrices for each of them."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..linalg.kkt import SMALL
from ..model.problem import Problem
from ..model.solution import ActiveSet, Adjoint, Settings, Solution, picked
from ..runtime.memory import memory_limit

_PIECE, _SHARE = 2**29, 1 / 8
"""The most bytes in a piece, and the most of the process's memory."""
_BYTES = 4 * 8
"""For each entry, since a step holds a few copies in float64."""
_VECTORS = 64
"""About how many a solver holds, each as long as `x` and the multipliers."""
_MOST_DENSE_ROWS = 4096
"""A taller matrix is factorised on its other side."""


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
    count = max(
        1, int(min(_PIECE, _SHARE * memory_limit()) // (_BYTES * (_entries(problem) + more)))
    )
    if count >= len(problem.z) or problem.user_written():
        return run(problem, slice(None))
    groups = torch.arange(len(problem.z), device=problem.z.device).split(count)
    parts = [run(problem.select(samples), samples) for samples in groups]
    return type(parts[0])._make(map(torch.cat, zip(*parts, strict=True)))


def _entries(problem: Problem) -> int:
    """For one sample. Its matrix is its own, even where the batch shares `A`."""
    size = problem.z.shape[1:].numel()
    height = sum(problem.sizes())
    is_dense = size <= SMALL or all(each.map.indices is None for each in problem.rows)
    dense_rows = min(height + size * bool(problem.curved), _MOST_DENSE_ROWS) if is_dense else 0
    return dense_rows * size + _VECTORS * (size + height)
