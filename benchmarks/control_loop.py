"""The *filter* workload: one tiny sample, forward only, as a control loop calls the layer."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

import torch_dykstra as td
from benchmarks.measure import OUR_TOLERANCE, Run
from benchmarks.oracles.conic import reference
from benchmarks.problems import Array, Problems, differences
from benchmarks.report import figure, print_table, yes_or_no
from benchmarks.timing import median_seconds

NAME = "filter"
SIZE, STEPS, RATE = 6, 10, 0.2
HELD_RATIO, NEW_RATIO = 0.08, 0.04
COMMANDS = 7
"""The previous command goes round so many values, so that no two calls in a row are the same."""
TURNS = 10
"""The layer and the clamp take turns, since a machine's speed drifts by more than their gap."""


class Case(NamedTuple):
    label: str
    z: Array
    call: Callable[[], Tensor]
    problems: list[Problems]
    """What the calls solve, in a cycle."""
    target: float


def print_filter(run: Run) -> None:
    print(f"\n*{NAME}*: one sample, forward in float64, in microseconds.")
    header = ["Sets", "Ours", "Error", "torch.clamp", "Times as fast", "Target", "Holds"]
    with run.on_backend():
        print_table(header, (_row(case, run.duration) for case in _cases(run.seed)))


def _row(case: Case, duration: float) -> list[str]:
    answers = [reference(each).x.ravel() for each in case.problems] * 4
    error = max(np.abs(case.call().numpy().ravel() - answer).max() for answer in answers)
    clamp = partial(torch.clamp, torch.tensor(case.z), min=-1.0, max=1.0)
    turns = [
        [1e6 * median_seconds(each, duration / (2 * TURNS)) for each in (case.call, clamp)]
        for _ in range(TURNS)
    ]
    ours, floor = np.median(turns, 0)
    holds = yes_or_no(floor / ours >= case.target and error <= OUR_TOLERANCE)
    ratios = figure(floor / ours), figure(case.target)
    return [case.label, figure(ours), f"{error:.0e}", figure(floor), *ratios, holds]


def _cases(seed: int) -> Iterator[Case]:
    rng = np.random.default_rng(seed)
    z = rng.standard_normal((1, SIZE))
    signs = sparse.csr_array(list(itertools.product((-1.0, 1.0), repeat=SIZE)))
    total = sparse.csr_array(np.ones((1, SIZE)))
    for convex, problem in (
        (td.Simplex(), Problems.broadcast(z, z, total, (1, 1), (0, np.inf))),
        (td.Monotone(), Problems.broadcast(z, z, differences(SIZE, 1), (0, np.inf))),
        (td.L1Ball(), Problems.broadcast(z, z, signs, (-np.inf, 1))),
    ):
        call = partial(td.DykstraProjection(convex), torch.tensor(z))
        yield Case(type(convex).__name__, z, call, [problem], HELD_RATIO)
    yield _new_rate_limit(rng)


def _new_rate_limit(rng: np.random.Generator) -> Case:
    z, commands = rng.standard_normal((STEPS, SIZE)), rng.uniform(-1, 1, (COMMANDS, SIZE))
    layer, plan, supply = (
        td.DykstraProjection(),
        torch.tensor(z),
        itertools.cycle(torch.tensor(commands)),
    )

    def call() -> Tensor:
        return layer(plan, td.RateLimit(RATE, previous=next(supply)))

    def problem(previous: Array) -> Problems:
        flat, free = z.reshape(1, -1), np.full((STEPS - 1) * SIZE, np.inf)
        box = np.append(previous - RATE, -free), np.append(previous + RATE, free)
        return Problems.broadcast(flat, flat, differences(STEPS, SIZE), (-RATE, RATE), box)

    return Case("A new RateLimit in each call", z, call, [*map(problem, commands)], NEW_RATIO)
