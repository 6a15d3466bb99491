"""A rate limit as rows, for a solver that knows nothing of rate limits."""

from typing import Any

import torch
from torch import Tensor

from ..limits import BOXED, FALLING, RISING, decode, encode
from ..problem import Problem
from ..solution import ActiveSet, Adjoint, Settings, Solution


class AsRows:
    """The solver, with one more row for each entry's link to the step before."""

    def __init__(self, solver: Any, applies: Any = None) -> None:
        self.solver, self.__name__ = solver, solver.__name__
        self.applies = applies or solver.applies
        if hasattr(solver, "adjoint"):
            self.adjoint = self._adjoint

    def bind(self, problem: Problem, settings: Settings) -> Any:
        """The solver's kernel, if it has one that takes the problem as it stands."""
        fits = problem.rates is None and hasattr(self.solver, "bind")
        return self.solver.bind(problem, settings) if fits else None

    def solve(self, problem: Problem, settings: Settings) -> Solution:
        if problem.rates is None:
            return self.solver.solve(problem, settings)
        start = _with_links(problem, settings.start)
        found = self.solver.solve(problem.without_rates(), settings._replace(start=start))
        (y, _), (sides, links) = _apart(problem, found.multipliers), _apart(problem, found.sides)
        codes = found.codes | encode(links, RISING, FALLING).view(found.codes.shape)
        return found._replace(multipliers=y, sides=sides, codes=codes)

    def _adjoint(self, problem: Problem, active: ActiveSet, g: Tensor, h: Tensor | None) -> Adjoint:
        if problem.rates is None:
            return self.solver.adjoint(problem, active, g, h)
        sides = _with_links(problem, active.sides, decode(active.codes, RISING, FALLING).flatten(1))
        active = ActiveSet(
            sides, active.codes & BOXED, active.x, _with_links(problem, active.multipliers)
        )
        found = self.solver.adjoint(problem.without_rates(), active, g, _with_links(problem, h))
        return found._replace(mu=_apart(problem, found.mu)[0])


def _with_links(problem: Problem, joined: Tensor | None, links: Tensor | None = None) -> Any:
    if joined is None:
        return None
    height = sum(problem.sizes()[: len(problem.rows)])
    links = joined.new_zeros(problem.z.flatten(1).shape) if links is None else links
    return torch.cat([joined[:, :height], links, joined[:, height:]], -1)


def _apart(problem: Problem, joined: Tensor) -> tuple[Tensor, Tensor]:
    first = sum(problem.sizes()[: len(problem.rows)])
    last = first + problem.z.shape[1:].numel()
    return torch.cat([joined[:, :first], joined[:, last:]], -1), joined[:, first:last]
