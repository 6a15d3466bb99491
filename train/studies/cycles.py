"""Vestini and Kempf's question: what does MPC lose if its projection gets only M cycles?"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from matplotlib.axes import Axes
from torch import Tensor

import torch_dykstra as td
from train.controllers.baselines import cut_mpc
from train.report.evaluation import Report, score, unseen_episodes
from train.report.tables import COST, RMS, Column
from train.ring import loop
from train.ring.loop import Estimate
from train.ring.machine import Machine
from train.studies.findings import Findings

# Each is drawn thinner than the one before, since they often coincide.
METHODS = {"dykstra": 5.0, "fast_forward": 3.0, "hybrid": 1.6, "accelerated": 1.2}
EXACT = "exact"
STATES = 8  # on which a single projection is measured
PANELS = {
    "error": ("Error of one projection, from cold", "2-norm / slew-rate limit"),
    "bound": ("Its proved bound", "2-norm / slew-rate limit"),
    "cost": ("Closed-loop cost", "Cost"),
    "asked": ("Worst violation asked of a magnet", "Violation / limit"),
}


@torch.no_grad()
def study(machine: Machine, budgets: Sequence[int] = (1, 4, 16, 64), steps: int = 5) -> Findings:
    """MPC whose projection is cut to M cycles, by each method, beside the exact projection."""
    figures, trace = _closed_loop(machine, steps, EXACT)
    z, sets = _typical_point(machine, trace.sample(STATES, 0))
    nearest, unit = td.project(z, *sets), machine.rate.min().item()
    rows = {EXACT: figures}
    for method in METHODS:
        for budget in budgets:
            label, options = f"{method}, {budget}", {"method": method, "max_cycles": budget}
            cut = td.solve(z, *sets, method=method, max_cycles=budget)  # type: ignore[arg-type]
            bound = cut.error_bound.mean().item() / unit
            rows[label] = {
                **options,
                "error": (cut.x - nearest).norm(dim=(-2, -1)).mean().item() / unit,
                **({"bound": bound} if math.isfinite(bound) else {}),
                **_closed_loop(machine, steps, label, **options)[0],
            }
    columns = {"Error": Column("error", ".3g"), "Bound": Column("bound", ".3g")}
    columns |= COST | RMS | {"Violation asked / limit": Column("asked", ".2g")}
    return Findings("Method, cycles", rows, columns, [partial(_plot, rows, key) for key in PANELS])


def _closed_loop(
    machine: Machine, steps: int, label: str, **options: Any
) -> tuple[dict[str, Any], loop.Trace]:
    """The power supplies clip each command, or a plan that broke the limits would gain by it."""
    mpc, worst = cut_mpc(machine, steps, {}, **options), []
    if options:
        mpc.slew = _alternate_moves(machine)

    def decide(estimate: Estimate) -> Tensor:
        asked = mpc(estimate)
        sent = mpc.limits.clip(asked, estimate.command)
        worst.append(((asked - sent).abs() / machine.rate).max().item())
        return sent

    trace = loop.run(machine, decide, unseen_episodes(machine), f"Closed loop: {label}")
    return {**score(machine, trace), "asked": max(worst)}, trace


def _typical_point(machine: Machine, states: Estimate) -> tuple[Tensor, list[td.ConvexSet]]:
    """A point that the fast gradient method asks to have projected, near its answer."""
    mpc = cut_mpc(machine, 100, {})
    plan = mpc.plan(states)
    gradient = mpc.cost.hessian(plan) + mpc.cost.linear(states)
    z = plan - gradient / mpc.options["eigenvalues"][1]
    return z.double(), [*mpc.limits.around(states.command), *_alternate_moves(machine)]


def _alternate_moves(machine: Machine) -> list[td.RateLimit]:
    """The slew-rate limit as two sets, each of disjoint slabs, as the textbook cycle needs.

    Given as one set, it would be projected exactly in the first cycle.
    """
    rate, time = machine.rate.float(), torch.arange(machine.settings.control.horizon)[:, None]
    return [
        td.RateLimit(rate.where(time % 2 == parity, math.inf), previous=torch.zeros_like(rate))
        for parity in (0, 1)
    ]


def _plot(rows: Report, key: str, axes: Axes) -> None:
    for method, width in METHODS.items():
        own = [row for row in rows.values() if row.get("method") == method and key in row]
        budgets = [row["max_cycles"] for row in own]
        axes.plot(budgets, [row[key] for row in own], linewidth=width, label=method)
    if key == "cost":
        axes.axhline(rows[EXACT][key], color="black", linestyle=":", label="exact projection")
    elif any(row.get(key) for row in rows.values()):
        axes.set_yscale("log", nonpositive="mask")
    title, unit = PANELS[key]
    axes.set(title=title, xlabel="Cycles, M", ylabel=unit)
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.legend(fontsize="small")
