"""A rate limit as rows, for a solver that knows nothing of rate limits."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..model.activity import BOXED, FALLING, RISING
from ..model.limits import decode, encode
from ..model.problem import Problem
from ..model.solution import ActiveSet, Adjoint, Settings, Solution
from .protocol import Bound, Solver


def as_rows(solver: Solver) -> Solver:
    """The solver, with one more row for each entry's link to the step before."""

    def bind(problem: Problem) -> Bound:
        inner = solver.bind(problem.without_rates())
        return inner if problem.rates is None else _Linked(inner)

    return replace(solver, bind=bind)


class _Linked(Bound):
    def __init__(self, inner: Bound) -> None:
        self.inner = inner

    def solve(self, problem: Problem, settings: Settings) -> Solution:
        start = _with_links(problem, settings.start)
        found = self.inner.solve(problem.without_rates(), settings._replace(start=start))
        multipliers, _ = _apart(problem, found.multipliers)
        rows, links = _apart(problem, found.active_rows)
        limits = found.active_limits | encode(links, RISING, FALLING).view(found.x.shape)
        return found._replace(multipliers=multipliers, active_rows=rows, active_limits=limits)

    def adjoint(self, problem: Problem, active: ActiveSet, g: Tensor, h: Tensor | None) -> Adjoint:
        links = decode(active.active_limits, RISING, FALLING).flatten(1)
        active = ActiveSet(
            _with_links(problem, active.active_rows, links),
            active.active_limits & BOXED,
            active.x,
            _with_links(problem, active.multipliers),
        )
        found = self.inner.adjoint(problem.without_rates(), active, g, _with_links(problem, h))
        return found._replace(mu=_apart(problem, found.mu)[0])


def _with_links(problem: Problem, joined: Tensor | None, links: Tensor | None = None) -> Any:
    """The links come after the rows, and before the curved sets. By default they are 0."""
    if joined is None:
        return None
    height = sum(problem.sizes()[: len(problem.rows)])
    links = joined.new_zeros(problem.z.flatten(1).shape) if links is None else links
    return torch.cat([joined[:, :height], links, joined[:, height:]], -1)


def _apart(problem: Problem, joined: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse of `_with_links`."""
    first = sum(problem.sizes()[: len(problem.rows)])
    last = first + problem.z.shape[1:].numel()
    return torch.cat([joined[:, :first], joined[:, last:]], -1), joined[:, first:last]
