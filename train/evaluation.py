"""Every controller in closed loop, on disturbances that neither training nor tuning saw."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch

from train import loop, tuning
from train.baselines import MPC, Clipped, no_control
from train.disturbances import Episodes, Stream, draw
from train.learning import Learner
from train.loop import Trace
from train.machine import Machine
from train.network import Planner

Report = dict[str, dict[str, Any]]

AT_LIMIT = 0.999  # A command that uses this share of a limit is counted as being at it.


class Comparison(NamedTuple):
    report: Report
    traces: dict[str, Trace]
    endurance: Trace


def unseen_episodes(machine: Machine) -> Episodes:
    spec = machine.settings.evaluation
    return draw(machine, Stream.TEST, spec.episodes, spec.steps)


def converged_mpc(machine: Machine) -> MPC:
    return MPC(machine, tol=machine.settings.evaluation.mpc_tolerance, on_failure="warn")


def controllers(
    learner: Learner, tuned: dict[str, tuning.Parameters]
) -> dict[str, loop.Controller]:
    """All but MPC, which keeps a state between decisions."""
    machine = learner.machine
    return {
        "none": no_control,
        **{name: Clipped(machine, **parameters) for name, parameters in tuned.items()},
        "penalty": learner.penalty.controller(),
        "untrained": Planner(machine).controller(),
        "projected": learner.projected.controller(),
    }


def compare(learner: Learner) -> Comparison:
    machine = learner.machine
    spec, episodes = machine.settings.evaluation, unseen_episodes(machine)
    tuned = {"linear": tuning.clipped(machine, linear=True), "clipped": tuning.clipped(machine)}
    rivals = controllers(learner, tuned)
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

    unbroken = draw(machine, Stream.ENDURANCE, 1, spec.endurance)
    endurance = loop.run(machine, rivals["projected"], unbroken, "Endurance")
    parts = endurance.orbit.square().mean((0, 2)).chunk(10)
    report["projected"]["endurance"] = {
        **score(machine, endurance),
        "rms_by_tenth": [part.mean().sqrt().item() for part in parts],
        "rms_uncontrolled": unbroken.orbit.square().mean().sqrt().item(),
    }
    return Comparison(report, traces, endurance)


def score(machine: Machine, trace: Trace) -> dict[str, Any]:
    """The figures of one run. Those of a run that diverged are None."""
    control, commands = machine.settings.control, trace.commands
    usage = machine.usage(commands)
    effort = control.move_weight * usage["rate"].size.square().sum(-1)
    effort += control.effort_weight * commands.square().sum(-1)
    at_limit = {name: size >= AT_LIMIT * limit for name, (size, limit) in usage.items()}
    figures = {
        "rms": trace.rms,
        "cost": (trace.orbit.square().sum(-1) + machine.strength * effort).mean() / 2,
        "violation": _worst([size - limit for size, limit in usage.values()]),
        "relative_violation": _worst([size / limit - 1 for size, limit in usage.values()]),
        "active": (at_limit["rate"] | at_limit["amplitude"]).double().mean(),
        **{f"active_{name}": mask.double().mean() for name, mask in at_limit.items()},
    }
    return {
        "samples": commands.shape[:2].numel(),
        **{name: float(x) if math.isfinite(x) else None for name, x in figures.items()},
    }


def _worst(excesses: list[torch.Tensor]) -> torch.Tensor:
    return torch.stack([excess.max() for excess in excesses]).max().relu()
