"""What a study returns."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from matplotlib.axes import Axes

from train.report.evaluation import Report
from train.report.tables import Column


class Findings(NamedTuple):
    """A table, by its first heading, its rows and its other columns; and any plots of it."""

    corner: str
    rows: Report
    columns: dict[str, Column]
    panels: Sequence[Callable[[Axes], None]] = ()
