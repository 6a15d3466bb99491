"""A ring of 6 monitors and 9 magnets, on which a whole run takes a second or two."""

import numpy as np
import pytest

from train.controllers import tuning
from train.controllers.baselines import Clipped
from train.files.response import Response
from train.learning import NEEDLESS_ADVICE
from train.ring import loop
from train.ring.disturbances import Stream, draw
from train.ring.machine import Machine
from train.settings import Settings

# pytest resets the filter that the package sets on import.
QUIET = pytest.mark.filterwarnings(f"ignore:{NEEDLESS_ADVICE}")
QUICK = {
    "fast.columns": "6-8",
    "ring.cells": 3,
    "ring.delay": 3,
    "slow.rate": 0.001,
    "fast.rate": 0.002,
    "disturbance.ground_cutoff": 500.0,
    "disturbance.noise": 0.01,
    "control.horizon": 4,
    "training.epochs": 2,
    "training.episodes": 2,
    "training.steps": 60,
    "training.stretch": 30,
    "training.batches": 2,
    "evaluation.steps": 60,
    "evaluation.endurance": 200,
    "evaluation.tuning_steps": 40,
    "evaluation.tuning_trials": 8,
    "evaluation.mpc_tuning_trials": 2,
    "evaluation.timed_decisions": 5,
}
AMPLITUDE = {"slow.amplitude": 0.01, "fast.amplitude": 0.02}
SUPPLY = {"ring.supply": 0.015}
SCENARIOS = {"rate": {}, "amplitude": AMPLITUDE, "supply": SUPPLY}


def response():
    tune = 1.3
    monitors = 2 * np.pi * tune * (np.arange(6) + 0.3) / 6
    magnets = 2 * np.pi * tune * np.r_[np.arange(6) / 6, (np.arange(3) + 0.4) / 3]
    return 3 * np.cos(np.abs(monitors[:, None] - magnets) - np.pi * tune)


def machine(changes=None):
    settings = Settings(response="ring.npy").but(QUICK | (changes or {}))
    return Machine.build(settings, Response(response()))


def visited(machine, count):
    episodes = draw(machine, Stream.TEST, 2, 120)
    return loop.run(machine, Clipped(machine, **tuning.LINEAR), episodes).sample(count, 0)


def flags(folder, changes=None):
    """The command line for a run on this ring, in `folder / "run"`."""
    np.save(folder / "ring.npy", response())
    given = {"out": folder / "run", "response": folder / "ring.npy", **QUICK, **(changes or {})}
    return [f"--{name}={value}" for name, value in given.items()]
