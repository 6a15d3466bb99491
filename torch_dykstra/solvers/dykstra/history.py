"""The history of a run."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...linalg.samples import any_on_host, choose, total, widen
from ...model.solution import History
from .system import Sweep, System


class Record:
    """Keeps every cycle. A sample that has stopped repeats its last entry."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.entries: list[History] = []

    def add(self, sweep: Sweep, normals: Sequence[Tensor], x: Tensor, has_moved: Tensor) -> None:
        change = sweep.increment_change()
        entry = History(x, self._dual_value(sweep, normals), change, change)
        if self.entries:
            last = self.entries[-1]
            entry = entry._replace(increment_total=last.increment_total + change)
            entry = History(*[choose(has_moved, *pair) for pair in zip(entry, last, strict=True)])
        self.entries.append(History(*[field.detach() for field in entry]))

    def _dual_value(self, sweep: Sweep, normals: Sequence[Tensor]) -> Tensor:
        """c at the normals that the visits found, so that it is a lower bound for every method."""
        geometry = self.system.geometry
        u = self.system.state_of(normals).u
        x = geometry.point(u)
        value = geometry.value(u)
        for block, y, visit in zip(self.system.blocks, normals, sweep.last_visits(), strict=True):
            value = value + total(y * (block.apply(x) - visit.point))
        return 2 * value if geometry.linear else value

    def stacked(self, cycles: Tensor, is_not_finite: Tensor, dtype: torch.dtype) -> History:
        """With the cycle axis second."""
        entries = list(self.entries)
        # A device may have run a few cycles past the last sample's end.
        while len(entries) > 1 and not any_on_host(cycles >= len(entries)):
            entries.pop()
        fields = [torch.stack(column, 1).to(dtype) for column in zip(*entries, strict=True)]
        return History(*[t.masked_fill(widen(is_not_finite, t), torch.nan) for t in fields])
