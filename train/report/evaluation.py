"""Every controller in closed loop, on disturbances that neither training nor tuning saw."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch

from train.controllers import tuning
from train.controllers.baselines import Clipped, converged_mpc, cut_mpc, no_control
from train.controllers.deployed import Deployed
from train.learning import Learner
from train.ring import loop
from train.ring.disturbances import Episodes, Stream, draw
from train.ring.loop import Trace
from train.ring.machine import Machine

Report = dict[str, dict[str, Any]]

AT_LIMIT = 0.999  # A command that uses this share of a limit is counted as being at it.
AGREEMENT = 0.01  # A deployed move may differ from the trained one by this share of its limit.


class Comparison(NamedTuple):
    report: Report
    traces: dict[str, Trace]
    endurance: dict[str, Trace]


def unseen_episodes(machine: Machine) -> Episodes:
    spec = machine.settings.evaluation
    return draw(machine, Stream.TEST, spec.episodes, spec.steps)


def unbroken_episode(machine: Machine) -> Episodes:
    return draw(machine, Stream.ENDURANCE, 1, machine.settings.evaluation.endurance)


def controllers(
    learner: Learner, tuned: dict[str, tuning.Parameters]
) -> dict[str, loop.Controller]:
    """All but MPC, which keeps a state between decisions."""
    machine = learner.machine
    return {
        "none": no_control,
        **{name: Clipped(machine, **parameters) for name, parameters in tuned.items()},
        **learner.controllers(),
    }


def compare(learner: Learner) -> Comparison:
    machine = learner.machine
    spec, episodes = machine.settings.evaluation, unseen_episodes(machine)
    tuned = {"linear": tuning.clipped(machine, linear=True), "clipped": learner.tuned_clipped()}
    quick = controllers(learner, tuned)
    rivals = dict(quick)
    if spec.mpc:
        rivals["mpc"] = mpc = converged_mpc(machine)
    traces = {
        name: loop.run(machine, controller, episodes, f"Closed loop: {name}")
        for name, controller in rivals.items()
    }
    report = {name: score(machine, trace) for name, trace in traces.items()}
    for name, parameters in tuned.items():
        report[name]["tuned"] = parameters
    if spec.mpc:
        report["mpc"]["steps"] = float(np.mean(mpc.steps))

    unbroken = unbroken_episode(machine)
    endurance = {
        name: loop.run(machine, controller, unbroken, f"Endurance: {name}")
        for name, controller in quick.items()
    }
    for name, trace in endurance.items():
        tenths = [finite(part.square().mean().sqrt()) for part in trace.orbit.chunk(10, dim=1)]
        report[name]["endurance"] = {**score(machine, trace), "rms_by_tenth": tenths}
    return Comparison(report, traces, endurance)


def score_cut_mpc(machine: Machine, steps: int) -> dict[str, Any]:
    """The figures of MPC that takes so many steps per decision, with a cost tuned for that."""
    weights = tuning.few_steps(machine, steps)
    mpc = cut_mpc(machine, steps, weights)
    trace = loop.run(machine, mpc, unseen_episodes(machine), "Closed loop: mpc_cut")
    return {**score(machine, trace), "steps": steps, "tuned": weights}


@torch.no_grad()
def score_deployed(learner: Learner, deployed: Deployed) -> dict[str, Any]:
    """The file's figures in closed loop, and how far its moves there are from the network's.

    Whole runs are not compared, since a loop that chatters magnifies rounding.
    """
    machine, trained = learner.machine, learner.controllers()["projected"]
    trace = loop.run(machine, deployed, unseen_episodes(machine), "Closed loop: deployed")
    wanted = torch.stack([trained(estimate) for estimate in trace.estimates], 1)
    difference = ((trace.moves - wanted).abs() / machine.rate).max()
    agreement = {"relative_difference": finite(difference), "agrees": bool(difference <= AGREEMENT)}
    return score(machine, trace) | agreement


def score(machine: Machine, trace: Trace) -> dict[str, Any]:
    """The figures of one run. Those of a run that diverged are None."""
    control, commands = machine.settings.control, trace.commands
    usage = machine.usage(commands)
    effort = control.move_weight * usage["rate"].size.square().sum(-1)
    effort += control.effort_weight * commands.square().sum(-1)
    at_limit = {name: size >= AT_LIMIT * limit for name, (size, limit) in usage.items()}
    figures: dict[str, float | torch.Tensor] = {
        "rms": trace.rms,
        "cost": (trace.orbit.square().sum(-1) + machine.strength * effort).mean() / 2,
        "violation": _worst([size - limit for size, limit in usage.values()]),
        "relative_violation": _worst([size / limit - 1 for size, limit in usage.values()]),
        "active": (at_limit["rate"] | at_limit["amplitude"]).double().mean(),
        **{f"active_{name}": mask.double().mean() for name, mask in at_limit.items()},
    }
    return {
        "samples": commands.shape[:2].numel(),
        "units": str(machine.units),
        **{name: finite(x) for name, x in figures.items()},
    }


def finite(value: float | torch.Tensor) -> float | None:
    return float(value) if math.isfinite(value) else None


def _worst(excesses: list[torch.Tensor]) -> torch.Tensor:
    return torch.stack([excess.max() for excess in excesses]).max().relu()
