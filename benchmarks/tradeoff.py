"""Error against time, as each contender is asked for more accuracy."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.measure import (
    OUR_TOLERANCE,
    Run,
    Score,
    expected,
    for_each_peer,
    measure_ours,
    sweep_peer,
)
from benchmarks.peers import PEER_TOLERANCE, PEERS
from benchmarks.problems import Answer
from benchmarks.report import figure, hardware, print_heading, print_notes, print_table
from benchmarks.timing import in_own_process

OUR_SWEEPS: dict[str, Sequence[float]] = {
    "tol": (1e-1, 1e-3, 1e-6, 1e-9),
    "max_cycles": (1, 2, 4, 8, 16, 64, 256, 1024),
}
STYLES = {
    "torch_dykstra, by tol": "ko-",
    "torch_dykstra, by max_cycles": "kx:",
    **{peer: f"C{i}.-" for i, peer in enumerate(PEERS)},
}
PANELS_PER_ROW = 3

Curves = dict[str, list[Score]]


def plot(run: Run, names: Sequence[str], path: Path) -> None:
    columns = min(len(names), PANELS_PER_ROW)
    rows = -(-len(names) // columns)
    picture = Figure(figsize=(max(4.5 * columns, 8), 3.6 * rows + 1), layout="constrained")
    lines: dict[object, Artist] = {}
    for position, name in enumerate(names, start=1):
        axes = picture.add_subplot(rows, columns, position)
        _draw(axes, name, _curves(run, name))
        lines |= {line.get_label(): line for line in axes.get_lines()}
    picture.legend(handles=list(lines.values()), loc="outside lower center", ncols=4, fontsize=9)
    picture.suptitle(f"Forward and backward, float64\n{hardware()}", fontsize=9)
    picture.savefig(path, dpi=130)
    print(f"\nThe plot is in {path}.")


def _curves(run: Run, name: str) -> Curves:
    print_heading(name)
    answer = in_own_process(expected, run, name)
    peers, notes = for_each_peer(sweep_peer, run, name, answer)
    curves = {
        f"torch_dykstra, by {option}": in_own_process(_sweep_ours, run, name, answer, option)
        for option in OUR_SWEEPS
    } | peers
    print_table(
        ["Contender", "Setting", "µs per sample", "Error"],
        (
            [label, score.setting, figure(score.microseconds), f"{score.error:.1e}"]
            for label, scores in curves.items()
            for score in scores
        ),
    )
    print_notes(notes)
    return curves


def _sweep_ours(run: Run, name: str, answer: Answer, option: str) -> list[Score]:
    scores = []
    for value in OUR_SWEEPS[option]:
        options: dict[str, Any] = {option: value, "on_failure": "ignore"}
        score = measure_ours(run, name, answer, **options)
        scores.append(replace(score, setting=f"{option}={value:g}"))
        if scores[-1].error <= OUR_TOLERANCE:
            break
    return scores


def _draw(axes: Axes, name: str, curves: Curves) -> None:
    for label, scores in curves.items():
        # An error of exactly zero has no place on a logarithmic axis.
        errors = np.maximum([score.error for score in scores], np.finfo(float).eps)
        axes.loglog([score.microseconds for score in scores], errors, STYLES[label], label=label)
    axes.axhline(PEER_TOLERANCE, color="grey", linewidth=0.8, label="a peer counts below this")
    axes.set(title=name, xlabel="µs per sample", ylabel="largest error")
    axes.tick_params(which="minor", labelbottom=False, labelleft=False)
    axes.grid(alpha=0.2)
