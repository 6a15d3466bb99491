"""The history of a run."""

import torch
from torch import Tensor

from ...linalg.samples import choose, total, widen
from ...model.solution import History
from .stopping import increment_change
from .system import Sweep, System


class Record:
    """Keeps every cycle. A sample that has stopped repeats its last entry."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.entries: list[History] = []

    def add(self, sweep: Sweep, x: Tensor, beta: float | Tensor, moved: Tensor) -> None:
        change = increment_change(self.system, sweep)
        total = self.entries[-1].increment_total + change if self.entries else change
        entry = History(x, self._dual_value(sweep, beta), change, total)
        if self.entries:
            entry = History(*(choose(moved, *p) for p in zip(entry, self.entries[-1], strict=True)))
        self.entries.append(History(*(field.detach() for field in entry)))

    def _dual_value(self, sweep: Sweep, beta: float | Tensor) -> Tensor:
        """c at the normals that the visits found, so that it is a lower bound for every method."""
        system, geometry = self.system, self.system.geometry
        visits = [visit for _, visit in sorted(dict(sweep.visits).items())]
        share = 1 / beta if isinstance(beta, float) and beta else 1.0
        normals = [visit.increment * share for visit in visits]
        u = system.anchored(normals).u
        value, x = geometry.value(u), geometry.point(u)
        for block, normal, visit in zip(system.blocks, normals, visits, strict=True):
            value = value + total(normal * (block.apply(x) - visit.point))
        return 2 * value if geometry.linear else value

    def history(self, broken: Tensor) -> History:
        fields = (torch.stack(column) for column in zip(*self.entries, strict=True))
        return History(*(field.masked_fill(widen(broken, field[0]), torch.nan) for field in fields))
