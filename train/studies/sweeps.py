"""Studies that vary one setting, and train or tune afresh at each value."""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from train import learning
from train.controllers import tuning
from train.controllers.baselines import Clipped, converged_mpc
from train.files.folder import Folder
from train.report.evaluation import finite, score, score_cut_mpc, unbroken_episode, unseen_episodes
from train.report.tables import ACTIVE, COST, RMS, VIOLATION, Column
from train.ring import loop
from train.ring.disturbances import Episodes
from train.ring.machine import Machine
from train.studies.findings import Findings

RIVALS = {
    "Clipped ({orbit})": Column("clipped", ".4f"),
    "Network ({orbit})": Column("rms", ".4f"),
    "Network / clipped": Column("ratio", ".3f"),
    "The same, in the long run": Column("endurance_ratio", ".3f"),
    **VIOLATION,
    **ACTIVE,
}


def steps(machine: Machine, counts: Sequence[int] = (2, 5, 10, 20)) -> Findings:
    """MPC cut to a number of steps per decision, beside the network."""
    rows = {f"MPC, cut to {count}": score_cut_mpc(machine, count) for count in counts}
    rows["Network with the layer"] = _trained(machine, "projected")
    return Findings("Controller", rows, RMS | COST | ACTIVE)


def limits(
    machine: Machine, factors: Sequence[float] = (0.5, 1, 2, 4, 10), seeds: int = 3
) -> Findings:
    """The network against the clipped controller, as the slew-rate limits loosen."""
    given, rows = machine.settings.flat(), {}
    for factor in factors:
        rates = {name: factor * given[name] for name in ("slow.rate", "fast.rate")}
        for seed in range(given["seed"], given["seed"] + seeds):
            each = machine.but({**rates, "seed": seed})
            rows[f"× {factor:g}, seed {seed}"] = row = _rivals(each)
            if factor == 1 and given["evaluation.mpc"]:
                row["mpc"] = _mpc(each)["rms"]
    return Findings("Slew-rate limits", rows, {"MPC ({orbit})": Column("mpc", ".4f")} | RIVALS)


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
    """A search for the cost's weights, and MPC with what it finds."""
    rows = {}
    for label, each in ("given", machine), ("found", machine.reweighted(tuning.cost(machine))):
        weights = {name: getattr(each.settings.control, name) for name in tuning.COST}
        rows[label] = _mpc(each) | weights
    columns = {f"control.{name}": Column(name, ".3g") for name in tuning.COST}
    return Findings("Weights", rows, columns | RMS)


def _learner(machine: Machine, name: str) -> learning.Learner:
    with tempfile.TemporaryDirectory() as scratch:
        return learning.train(machine, Folder(Path(scratch)), [name])


def _trained(machine: Machine, name: str) -> dict[str, Any]:
    learner = _learner(machine, name)
    trace = loop.run(machine, learner.controllers()[name], unseen_episodes(machine))
    curve = learner.curves[name]
    return {**score(machine, trace), "loss_before": finite(curve[0]), "loss": finite(curve[-1])}


def _mpc(machine: Machine) -> dict[str, Any]:
    trace = loop.run(machine, converged_mpc(machine), unseen_episodes(machine), "Closed loop: mpc")
    return score(machine, trace)


def _rivals(machine: Machine) -> dict[str, Any]:
    """The network's figures beside the clipped controller's. A violation in either run counts."""
    learner = _learner(machine, "projected")
    tuned = learner.tuned_clipped()

    def duel(episodes: Episodes) -> dict[str, Any]:
        figures = score(machine, loop.run(machine, learner.controllers()["projected"], episodes))
        clipped = loop.run(machine, Clipped(machine, **tuned), episodes).rms
        return {**figures, "clipped": clipped, "ratio": figures["rms"] / clipped if clipped else 1}

    short, long = duel(unseen_episodes(machine)), duel(unbroken_episode(machine))
    worst = {key: max(short[key], long[key]) for key in ("violation", "relative_violation")}
    return {**short, **worst, "endurance_ratio": long["ratio"], "tuned": tuned}
