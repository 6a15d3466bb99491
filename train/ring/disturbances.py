"""Seeded synthetic disturbances: ground motion, vibration lines, steps and monitor noise."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
import torch
from scipy import signal
from torch import Tensor

from train.ring.machine import Machine

FADE_IN = 200  # samples over which the lines grow, so that an episode starts from rest


class Stream(IntEnum):
    """Independent random streams, which keep the test disturbances unseen."""

    TRAINING = 0
    VALIDATION = 1
    TEST = 2
    ENDURANCE = 3
    CALIBRATION = 4


@dataclass(frozen=True)
class Episodes:
    """Both are episodes × time × monitors, in µm."""

    orbit: Tensor
    noise: Tensor

    def float(self) -> "Episodes":
        """A loop runs in its episodes' dtype. Float32 is quicker, but blurs the rate limits."""
        return Episodes(self.orbit.float(), self.noise.float())

    def stretches(self, length: int) -> list["Episodes"]:
        """As many consecutive stretches as fit."""
        pairs = zip(self.orbit.split(length, 1), self.noise.split(length, 1), strict=True)
        return [Episodes(orbit, noise) for orbit, noise in pairs if orbit.shape[1] == length]


def draw(machine: Machine, stream: Stream, episodes: int, steps: int, *key: int) -> Episodes:
    """Episodes that depend only on the seed, the stream and the `key`."""
    random = np.random.default_rng([machine.settings.seed, stream, *key])
    kicks = np.stack([_kicks(machine, steps, random) for _ in range(episodes)])
    orbit = torch.from_numpy(kicks) @ machine.sources.T
    noise = random.normal(0, machine.settings.disturbance.noise, orbit.shape)
    return Episodes(orbit, torch.from_numpy(noise))


def _kicks(machine: Machine, steps: int, random: np.random.Generator) -> np.ndarray:
    spec, sample_rate = machine.settings.disturbance, machine.settings.ring.sample_rate
    sources = machine.sources.shape[1]
    time = np.arange(steps)[:, None]

    low_pass = signal.butter(2, spec.ground_cutoff, fs=sample_rate, output="sos")
    impulse = signal.unit_impulse(int(10 * sample_rate / spec.ground_cutoff))
    white = spec.ground / np.linalg.norm(signal.sosfilt(low_pass, impulse))
    kicks = signal.sosfilt(low_pass, random.normal(0, white, (steps, sources)), axis=0)

    fade = np.sin(np.pi / 2 * np.minimum(time / FADE_IN, 1)) ** 2
    for frequency in spec.lines:
        angle = 2 * np.pi * frequency / sample_rate * time
        cosine, sine = random.normal(0, spec.line, (2, sources))
        kicks += fade * (cosine * np.cos(angle) + sine * np.sin(angle))

    for _ in range(random.poisson(spec.steps_per_second * steps / sample_rate)):
        kicks[random.integers(steps) :, random.integers(sources)] += random.normal(0, spec.step)
    return kicks
