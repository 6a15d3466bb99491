"""Time per decision at batch 1, and the rival that those times define: MPC cut to the network's."""

import math
import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from train.controllers.baselines import converged_mpc, cut_mpc
from train.controllers.deployed import Deployed
from train.learning import Learner
from train.report.evaluation import Report, controllers, score_cut_mpc
from train.ring import loop
from train.ring.disturbances import Stream, draw
from train.ring.loop import Controller, Estimate
from train.ring.machine import Machine

WARM_UP = 3  # decisions that go untimed, so that MPC has a plan to start from
ROUNDS = 5
DEPLOYED_DECISIONS, TURN = 2000, 100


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


def time_deployed(machine: Machine, deployed: Deployed) -> dict[str, float]:
    """The file's time, beside that of a float32 product with the response in NumPy."""
    episode = draw(machine, Stream.TEST, 1, DEPLOYED_DECISIONS)
    inputs = [deployed.inputs(state)[0] for state in loop.run(machine, deployed, episode).estimates]
    response = machine.response.float().numpy()
    decisions, products = [], []
    # In turns, but long ones, so that each has its matrices in the cache.
    for first in range(0, len(inputs), TURN):
        turn = inputs[first : first + TURN]
        decisions += _times(deployed.decide, turn)[WARM_UP:]
        products += _times(response.dot, [each["lag"][0] for each in turn])[WARM_UP:]
    median, product = statistics.median(decisions), statistics.median(products)
    return {
        "seconds_per_decision": median,
        "seconds_per_decision_p99": statistics.quantiles(decisions, n=100)[-1],
        "seconds_per_product": product,
        "products_per_decision": median / product,
        "samples_per_decision": median * machine.settings.ring.sample_rate,
    }


def _times(function: Callable[[Any], object], arguments: Sequence[Any]) -> list[float]:
    times = []
    for argument in arguments:
        start = time.perf_counter()
        function(argument)
        times.append(time.perf_counter() - start)
    return times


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
            times[name] += _times(controller, states[first : (first or WARM_UP) + share])
    return {name: statistics.median(each[WARM_UP:]) for name, each in times.items()}
