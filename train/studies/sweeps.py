"""Studies that vary one setting, and train or tune afresh at each value."""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from train import learning
from train.controllers import tuning
from train.controllers.baselines import Clipped
from train.files.folder import Folder
from train.report.evaluation import score, score_cut_mpc, unseen_episodes
from train.report.tables import ACTIVE, COST, RMS, VIOLATION, Column
from train.ring import loop
from train.ring.machine import Machine
from train.studies.findings import Findings

RIVALS = {
    "Clipped ({orbit})": Column("clipped", ".4f"),
    "Network ({orbit})": Column("rms", ".4f"),
    "Network / clipped": Column("ratio", ".3f"),
    **ACTIVE,
}


def steps(machine: Machine, counts: Sequence[int] = (2, 5, 10, 20)) -> Findings:
    """MPC cut to a number of steps per decision, beside the network."""
    rows = {f"MPC, cut to {count}": score_cut_mpc(machine, count) for count in counts}
    rows["Network with the layer"] = _trained(machine, "projected")
    return Findings("Controller", rows, RMS | COST | ACTIVE)


def limits(machine: Machine, factors: Sequence[float] = (0.5, 1, 1.25, 2, 4, 10)) -> Findings:
    """The network against the clipped controller, as the slew-rate limits loosen."""
    given, rows = machine.settings.flat(), {}
    start = None
    for factor in factors:
        loose = machine.but({name: factor * given[name] for name in ("slow.rate", "fast.rate")})
        rows[f"× {factor:g}"] = row = _rivals(loose.reweighted(tuning.cost(loose)), start)
        start = row["tuned"]
    return Findings("Slew-rate limits", rows, RIVALS)


def observer(machine: Machine, gains: Sequence[float] = (0.4, 0.5, 0.6, 0.7, 0.8)) -> Findings:
    """The network against the clipped controller, for each gain of the observer."""
    rows = {f"{gain:g}": _rivals(machine.but({"control.observer_gain": gain})) for gain in gains}
    return Findings("Observer gain", rows, RIVALS)


def gradients(machine: Machine, seeds: int = 3) -> Findings:
    """Training with the exact gradient and with the surrogate, on several seeds."""
    first = machine.settings.seed
    rows = {
        f"{gradient}, seed {seed}": _trained(
            machine.but({"network.gradient": gradient, "seed": seed}), "projected"
        )
        for seed in range(first, first + seeds)
        for gradient in ("exact", "surrogate")
    }
    losses = {"Loss before": Column("loss_before", ".4f"), "Loss after": Column("loss", ".4f")}
    return Findings("Gradient", rows, losses | RMS)


def penalty(machine: Machine, weights: Sequence[float] = (0.01, 0.1, 1, 10, 100)) -> Findings:
    """The network without the layer, for each weight of its penalty."""
    rows = {
        f"{weight:g}": _trained(machine.but({"network.penalty": weight}), "penalty")
        for weight in weights
    }
    return Findings("Penalty", rows, RMS | VIOLATION | ACTIVE)


def cost(machine: Machine) -> Findings:
    """A search for the cost's weights, and the network trained on what it finds."""
    rows = {}
    for label, each in ("given", machine), ("found", machine.reweighted(tuning.cost(machine))):
        weights = {name: getattr(each.settings.control, name) for name in tuning.COST}
        rows[label] = _trained(each, "projected") | weights
    columns = {f"control.{name}": Column(name, ".3g") for name in tuning.COST}
    return Findings("Weights", rows, columns | RMS)


def _trained(machine: Machine, name: str) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as scratch:
        learner = learning.train(machine, Folder(Path(scratch)))
    trace = loop.run(machine, learner.planners[name].controller(), unseen_episodes(machine))
    curve = learner.curves[name]
    return {**score(machine, trace), "loss_before": curve[0], "loss": curve[-1]}


def _rivals(machine: Machine, start: tuning.Parameters | None = None) -> dict[str, Any]:
    tuned = tuning.clipped(machine, start=start)
    clipped = loop.run(machine, Clipped(machine, **tuned), unseen_episodes(machine)).rms
    network = _trained(machine, "projected")
    ratio = {"ratio": network["rms"] / clipped} if clipped else {}
    return {**network, "clipped": clipped, **ratio, "tuned": tuned}
