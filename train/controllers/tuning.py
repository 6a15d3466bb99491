"""Tunes a baseline for the least orbit error, in closed loop on validation disturbances."""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize
from tqdm import tqdm

from train.controllers.baselines import Clipped, cut_mpc
from train.controllers.planner import Planner
from train.ring import loop
from train.ring.disturbances import Stream, draw
from train.ring.machine import Machine

Parameters = dict[str, float]

# Each search starts from what a long one finds for the default settings.
CLIPPED = {"gain": 80.0, "regularisation": 2.4, "slow_share": 0.09, "lead": 4.5}
# With a gain of at most one, the loop is stable without the help of its limits.
LINEAR = {"gain": 1.0, "regularisation": 0.5, "slow_share": 0.5, "lead": 4.5}
COST = ("move_weight", "terminal_weight", "terminal_corner")
CUT_MPC = {"move_weight": 3.0, "terminal_weight": 1.4, "terminal_corner": 0.3}


def clipped(machine: Machine, linear: bool = False, start: Parameters | None = None) -> Parameters:
    return search(
        machine,
        lambda parameters: Clipped(machine, **parameters),
        start or (LINEAR if linear else CLIPPED),
        machine.settings.evaluation.tuning_trials,
        "Tuning the linear controller" if linear else "Tuning the clipped controller",
        ceilings={"gain": 1.0} if linear else {},
    )


def cost(machine: Machine) -> Parameters:
    """The cost's weights. The untrained network stands in for MPC, which is too slow to search."""
    given = {name: getattr(machine.settings.control, name) for name in COST}
    return search(
        machine,
        lambda weights: Planner(machine.reweighted(weights)).controller(),
        {name: value for name, value in given.items() if value > 0},
        machine.settings.evaluation.tuning_trials,
        "Tuning the cost",
    )


def few_steps(machine: Machine, steps: int) -> Parameters:
    """MPC that may take few steps is best served by a cost of its own."""
    return search(
        machine,
        lambda weights: cut_mpc(machine, steps, weights),
        CUT_MPC,
        machine.settings.evaluation.mpc_tuning_trials,
        "Tuning MPC for that time",
    )


def search(
    machine: Machine,
    build: Callable[[Parameters], loop.Controller],
    start: Parameters,
    trials: int,
    label: str,
    ceilings: Parameters | None = None,
) -> Parameters:
    """The best of the trials that Nelder and Mead's search makes, on a logarithmic scale."""
    spec = machine.settings.evaluation
    episodes = draw(machine, Stream.VALIDATION, spec.tuning_episodes, spec.tuning_steps)
    tried: list[tuple[float, Parameters]] = []

    def error(logarithms: np.ndarray) -> float:
        parameters = dict(zip(start, np.exp(logarithms).tolist(), strict=True))
        rms = loop.run(machine, build(parameters), episodes).rms
        tried.append((rms if math.isfinite(rms) else math.inf, parameters))
        progress.set_postfix(rms=min(rms for rms, _ in tried), refresh=False)
        progress.update()
        return tried[-1][0]

    first = np.log([*start.values()])
    highest = np.log([(ceilings or {}).get(name, 1e4 * value) for name, value in start.items()])
    with tqdm(desc=label, total=trials, unit="trial", mininterval=1) as progress:
        minimize(
            error,
            first,
            method="Nelder-Mead",
            bounds=[*zip(first - np.log(1e4), highest, strict=True)],
            options={
                "maxfev": trials,
                "initial_simplex": np.vstack([first, first - np.eye(len(first))]),
            },
        )
    return min(tried, key=lambda trial: trial[0])[1]
