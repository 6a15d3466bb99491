"""Tunes a baseline for the least orbit error, in closed loop on validation disturbances."""

import math
from collections.abc import Callable, Iterable

import numpy as np
from scipy.optimize import Bounds, minimize
from tqdm import tqdm

from train.controllers.baselines import Clipped, cut_mpc
from train.controllers.planner import Planner
from train.ring import loop
from train.ring.disturbances import Stream, draw
from train.ring.machine import Machine
from train.settings import FORMAT_1_NETWORK

Parameters = dict[str, float]

# A search starts from the best of what long ones find: for the default settings, for slew-rate
# limits that are tighter and looser, and for a ring with only slow magnets.
CLIPPED = [
    {"gain": 80.0, "regularisation": 2.4, "slow_share": 0.09, "lead": 4.5},
    {"gain": 15.0, "regularisation": 14.0, "slow_share": 0.1, "lead": 16.0},
    {"gain": 7.0, "regularisation": 0.1, "slow_share": 0.15, "lead": 1.0},
    {"gain": 2.0, "regularisation": 4.0, "slow_share": 0.5, "lead": 100.0},
]
# With a gain of at most one, the loop is stable without the help of its limits.
LINEAR = {"gain": 1.0, "regularisation": 0.5, "slow_share": 0.5, "lead": 4.5}
COST = ("move_weight", "terminal_weight", "terminal_corner")
CUT_MPC = {"move_weight": 3.0, "terminal_weight": 1.4, "terminal_corner": 0.3}


def clipped(machine: Machine, linear: bool = False, start: Parameters | None = None) -> Parameters:
    return search(
        machine,
        lambda parameters: Clipped(machine, **parameters),
        [start] if start else [LINEAR] if linear else [*CLIPPED, LINEAR],
        machine.settings.evaluation.tuning_trials,
        "Tuning the linear controller" if linear else "Tuning the clipped controller",
        ceilings={"gain": 1.0} if linear else {},
    )


def cost(machine: Machine) -> Parameters:
    """The cost's weights. An untrained `Planner` stands in for MPC, which is too slow to search."""
    machine = machine.but(FORMAT_1_NETWORK)
    given = {name: getattr(machine.settings.control, name) for name in COST}
    return search(
        machine,
        lambda weights: Planner(machine.reweighted(weights)).controller(),
        [{name: value for name, value in given.items() if value > 0}],
        machine.settings.evaluation.tuning_trials,
        "Tuning the cost",
    )


def few_steps(machine: Machine, steps: int) -> Parameters:
    """MPC that may take few steps is best served by a cost of its own."""
    return search(
        machine,
        lambda weights: cut_mpc(machine, steps, weights),
        [CUT_MPC],
        machine.settings.evaluation.mpc_tuning_trials,
        "Tuning MPC for that time",
    )


def search(
    machine: Machine,
    build: Callable[[Parameters], loop.Controller],
    starts: list[Parameters],
    trials: int,
    label: str,
    ceilings: Parameters | None = None,
) -> Parameters:
    """The best trial of a search on a logarithmic scale, by Ragonneau and Zhang's COBYQA."""
    spec, names = machine.settings.evaluation, [*starts[0]]
    episodes = draw(machine, Stream.VALIDATION, spec.tuning_episodes, spec.tuning_steps).float()
    tried: dict[tuple[float, ...], float] = {}

    def parameters(logarithms: Iterable[float]) -> Parameters:
        return dict(zip(names, map(math.exp, logarithms), strict=True))

    def error(logarithms: np.ndarray) -> float:
        if (key := tuple(logarithms.tolist())) not in tried:
            rms = loop.run(machine, build(parameters(key)), episodes).rms
            tried[key] = rms if math.isfinite(rms) else math.inf
            progress.set_postfix(rms=min(tried.values()), refresh=False)
            progress.update()
        return math.log(max(tried[key], 1e-30))

    with tqdm(desc=label, total=trials, unit="trial", mininterval=1) as progress:
        first = min((np.log([*start.values()]) for start in starts[:trials]), key=error)
        ceiling = np.log([(ceilings or {}).get(name, math.inf) for name in names])
        bounds = Bounds(first - np.log(1e4), np.minimum(first + np.log(1e4), ceiling))
        options = {"maxfev": trials - len(tried) + 1, "initial_tr_radius": 1.0}
        minimize(error, first, method="COBYQA", bounds=bounds, options=options)
    return parameters(min(tried, key=tried.__getitem__))
