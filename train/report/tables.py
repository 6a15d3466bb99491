"""The report as a table, and the commands behind it."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from train.report.evaluation import Comparison, Report
from train.ring.machine import Machine
from train.ring.units import Units

LABELS = {
    "none": "No control",
    "linear": "Clipped integrator, gain ≤ 1",
    "clipped": "Clipped integrator, any gain",
    "mpc": "MPC, converged",
    "mpc_cut": "MPC, cut to the network's time",
    "penalty": "Network with a penalty",
    "network_clipped": "Network with a clip",
    "untrained": "Network with the layer, untrained",
    "projected": "Network with the layer",
    "deployed": "The same, in onnxruntime",
}


class Column(NamedTuple):
    key: str
    form: str
    scale: float = 1


RMS = {"RMS error ({orbit})": Column("rms", ".4f")}
COST = {"Cost": Column("cost", "#.4g")}
VIOLATION = {"Worst violation / limit": Column("relative_violation", ".2g")}
ACTIVE = {"At a limit": Column("active", ".0%")}
DECISION = {"Decision (ms)": Column("seconds_per_decision", ".3f", 1e3)}


def summary(report: Report, units: Units) -> str:
    """The comparison of every controller, then that of the long run."""
    rows = {label: report[name] for name, label in LABELS.items() if name in report}
    long = {label: row["endurance"] for label, row in rows.items() if "endurance" in row}
    none = report["none"]
    return "\n\n".join(
        [
            f"On {none['samples']:,} samples of unseen disturbances, with commands in "
            f"{units.command}:",
            table("Controller", rows, RMS | COST | VIOLATION | ACTIVE | DECISION, units),
            f"On {none['endurance']['samples']:,} more, in one unbroken run:",
            table("Controller", long, RMS | COST | VIOLATION | ACTIVE, units),
            *([_deployment(report["deployed"])] if "deployed" in report else []),
        ]
    )


def _deployment(figures: dict[str, Any]) -> str:
    difference = _cell(figures, Column("relative_difference", ".1g"))
    return (
        f"controller.onnx {'agrees' if figures['agrees'] else 'DOES NOT AGREE'} with the trained "
        f"network: the worst difference / slew-rate limit is {difference}.\n"
        f"Its median decision takes {1e6 * figures['seconds_per_decision']:.0f} µs "
        f"(99th percentile: {1e6 * figures['seconds_per_decision_p99']:.0f} µs), as long as "
        f"{figures['products_per_decision']:.1f} float32 products with the response, or "
        f"{figures['samples_per_decision']:.1f} of the ring's samples."
    )


def table(corner: str, report: Report, columns: dict[str, Column], units: Units) -> str:
    """Markdown that also lines up in a terminal."""
    rows = [[corner, *(heading.format(orbit=units.orbit) for heading in columns)]]
    for label, figures in report.items():
        rows.append([label, *(_cell(figures, column) for column in columns.values())])
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    rows.insert(1, ["-" * first, *("-" * (width - 1) + ":" for width in widths)])
    return "\n".join(
        "| " + " | ".join([label.ljust(first), *map(str.rjust, cells, widths)]) + " |"
        for label, *cells in rows
    )


def _cell(figures: dict[str, Any], column: Column) -> str:
    if column.key not in figures:
        return ""
    if (value := figures[column.key]) is None:
        return "diverged"
    return format(value * column.scale, column.form).removesuffix(".")


def save_commands(path: Path, machine: Machine, comparison: Comparison) -> None:
    """The projected network's commands and their limits. Each run starts from zero."""
    arrays = {
        "u": comparison.traces["projected"].commands,
        "u_endurance": comparison.endurance["projected"].commands,
        "amplitude": machine.amplitude,
        "rate": machine.rate,
    }
    if (supply := machine.settings.ring.supply) is not None:
        arrays |= {"cells": machine.cells, "supply": machine.rate.new_tensor(supply)}
    numbers = {name: x.numpy() for name, x in arrays.items()}
    np.savez(path, allow_pickle=False, units=machine.units.command, **numbers)
