"""Diamond-II's vertical optics, from the table in `train/data/`."""

import csv
from dataclasses import dataclass
from pathlib import Path

import numpy as np

TABLE = Path(__file__).parents[1] / "data" / "diamond_ii.csv"


@dataclass(frozen=True)
class Elements:
    """Places on the ring, with the optics there."""

    kind: np.ndarray
    position: np.ndarray
    beta: np.ndarray
    phase: np.ndarray


def elements(*kinds: str) -> Elements:
    """The table's rows of the given kinds, in the table's order."""
    with TABLE.open(encoding="utf-8") as file:
        table = csv.DictReader(line for line in file if not line.startswith("#"))
        rows = [row for row in table if row["kind"] in kinds]
    optics = (np.array([float(row[key]) for row in rows]) for key in ("position", "beta", "phase"))
    return Elements(np.array([row["kind"] for row in rows]), *optics)


def orbit_response(kicks: Elements) -> np.ndarray:
    """The closed orbit at each monitor for a thin kick at each element, in m/rad."""
    monitors = elements("monitor")
    half_turn = elements("end").phase[0] / 2
    advance = np.abs(monitors.phase[:, None] - kicks.phase)
    size = np.sqrt(monitors.beta[:, None] * kicks.beta) / (2 * np.sin(half_turn))
    return size * np.cos(advance - half_turn)
