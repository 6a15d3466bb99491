"""The report as a table, and the commands behind it."""

from pathlib import Path

import numpy as np

from train.evaluation import Comparison, Report
from train.machine import Machine

LABELS = {
    "none": "No control",
    "linear": "Clipped integrator, gain ≤ 1",
    "clipped": "Clipped integrator, any gain",
    "mpc": "MPC, converged",
    "mpc_cut": "MPC, cut to the network's time",
    "penalty": "Network with a penalty",
    "untrained": "Network with the layer, untrained",
    "projected": "Network with the layer",
}
COLUMNS = {
    "RMS error (µm)": ("rms", 1, ".4f"),
    "Cost": ("cost", 1, ".2f"),
    "Worst violation / limit": ("relative_violation", 1, ".2g"),
    "At a limit": ("active", 1, ".0%"),
    "Decision (ms)": ("seconds_per_decision", 1e3, ".3f"),
}


def table(report: Report) -> str:
    """Markdown that also lines up in a terminal."""
    rows = [["Controller", *COLUMNS]]
    for name in filter(report.__contains__, LABELS):
        figures = ((report[name][key], scale, form) for key, scale, form in COLUMNS.values())
        cells = ["diverged" if x is None else format(x * scale, form) for x, scale, form in figures]
        rows.append([LABELS[name], *cells])
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    rows.insert(1, ["-" * first, *("-" * (width - 1) + ":" for width in widths)])
    lines = [
        "| " + " | ".join([label.ljust(first), *map(str.rjust, cells, widths)]) + " |"
        for label, *cells in rows
    ]
    long = report["projected"]["endurance"]
    note = (
        f"Each controller ran {report['none']['samples']:,} samples of unseen disturbances.\n"
        f"Over {long['samples']:,} more, unbroken, the network with the layer cut the error from "
        f"{long['rms_uncontrolled']:.2f} to {long['rms']:.3f} µm.\n"
        f"Its worst violation there was {long['relative_violation']:.2g} of the limit."
    )
    return "\n".join([*lines, "", note])


def save_commands(path: Path, machine: Machine, comparison: Comparison) -> None:
    """The projected network's commands and their limits, in µrad. Each run starts from zero."""
    arrays = {
        "u": comparison.traces["projected"].commands,
        "u_endurance": comparison.endurance.commands,
        "amplitude": machine.amplitude,
        "rate": machine.rate,
    }
    if (supply := machine.settings.ring.supply) is not None:
        arrays |= {"cells": machine.cells, "supply": machine.rate.new_tensor(supply)}
    np.savez(path, allow_pickle=False, **{name: x.numpy() for name, x in arrays.items()})
