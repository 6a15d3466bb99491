"""Time per decision at batch 1, and the rival that those times define: MPC cut to the network's."""

import math
import statistics
import time

import torch
from torch import Tensor

from train.controllers.baselines import converged_mpc, cut_mpc
from train.learning import Learner
from train.report.evaluation import Report, controllers, score_cut_mpc
from train.ring import loop
from train.ring.disturbances import Stream, draw
from train.ring.loop import Controller, Estimate

WARM_UP = 3  # decisions that go untimed, so that MPC has a plan to start from
ROUNDS = 5


def add_times(learner: Learner, report: Report) -> None:
    """Complete the report. A time runs from the observer's estimate to the command."""
    machine = learner.machine
    quick = controllers(learner, {name: report[name]["tuned"] for name in ("linear", "clipped")})
    states = _consecutive_states(learner)
    if not machine.settings.evaluation.mpc:
        _record(report, _median_times(quick, states))
        return

    # Fixed costs are forgiven and the count is rounded up, so that any doubt favours MPC.
    probes = {str(steps): cut_mpc(machine, steps, {}) for steps in (1, 11)}
    times = _median_times({**quick, **probes, "mpc": converged_mpc(machine)}, states)
    per_step = max(times.pop("11") - times.pop("1"), 1e-9) / 10
    steps = min(math.ceil(times["projected"] / per_step), math.ceil(report["mpc"]["steps"]))
    print(f"In the network's time, MPC can take {steps} steps.")

    if report.get("mpc_cut", {}).get("steps") != steps:
        report["mpc_cut"] = score_cut_mpc(machine, steps)
    cut = cut_mpc(machine, steps, report["mpc_cut"]["tuned"])
    _record(report, times | _median_times({"mpc_cut": cut}, states))


def _record(report: Report, times: dict[str, float]) -> None:
    for name, seconds in times.items():
        report[name]["seconds_per_decision"] = seconds


def _consecutive_states(learner: Learner) -> list[Estimate]:
    """The end of an episode, in which MPC takes over from the network, as its warm start needs."""
    machine = learner.machine
    spec = machine.settings.evaluation
    count = WARM_UP + spec.timed_decisions
    network = learner.controllers()["projected"]
    last = converged_mpc(machine) if spec.mpc else network
    drivers = iter([network] * spec.steps + [last] * count)

    def drive(estimate: Estimate) -> Tensor:
        return next(drivers)(estimate)

    episode = draw(machine, Stream.TEST, 1, spec.steps + count)
    return loop.run(machine, drive, episode, "Gathering states to time").estimates[-count:]


@torch.no_grad()
def _median_times(rivals: dict[str, Controller], states: list[Estimate]) -> dict[str, float]:
    """The controllers take turns, so that a change in the machine's load falls on them all."""
    times: dict[str, list[float]] = {name: [] for name in rivals}
    share = math.ceil((len(states) - WARM_UP) / ROUNDS)
    for first in [0, *range(WARM_UP + share, len(states), share)]:
        for name, controller in rivals.items():
            for state in states[first : (first or WARM_UP) + share]:
                start = time.perf_counter()
                controller(state)
                times[name].append(time.perf_counter() - start)
    return {name: statistics.median(each[WARM_UP:]) for name, each in times.items()}
