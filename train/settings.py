"""Every setting of a run, with its default. Lengths are in µm, kicks in µrad, times in samples."""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Literal

FORMAT = 2
# Format 1 has another network, trained in another way. These are its defaults, where they differ.
FORMAT_1_NETWORK = {"network.layers": 3, "network.modes": 192}
FORMAT_1 = {
    **FORMAT_1_NETWORK,
    "training.epochs": 4,
    "training.episodes": 4,
    "training.steps": 600,
    "training.batches": 80,
    "training.learning_rate": 0.03,
    "evaluation.tuning_steps": 600,
    "evaluation.tuning_trials": 20,
}


class InputError(ValueError):
    """A setting or file that the user gave cannot be used. The message says why."""


def positive(default: float | None) -> Any:
    return field(default=default, metadata={"zero": False})


def non_negative(default: float) -> Any:
    return field(default=default, metadata={"zero": True})


@dataclass
class Slow:
    """The slow corrector magnets."""

    bandwidth: float = positive(200.0)
    """Bandwidth, in Hz."""
    amplitude: float = positive(1000.0)
    """Amplitude limit, in µrad."""
    rate: float = positive(0.0002)
    """Slew-rate limit, in µrad per sample."""
    choice: Literal["nearest", "all"] = "nearest"
    """Which of Diamond-II's 288 to use: the 252 nearest to a monitor, or all."""


@dataclass
class Fast:
    """The fast corrector magnets."""

    bandwidth: float = positive(8000.0)
    """Bandwidth, in Hz."""
    amplitude: float = positive(20.0)
    """Amplitude limit, in µrad."""
    rate: float = positive(0.0004)
    """Slew-rate limit, in µrad per sample."""
    columns: list[int] | str | None = None
    """The fast columns of the response, from 0, both ends included: "0-9,20" or [0,1,2].
    By default Diamond-II's 144, and none of a response file's."""


@dataclass
class Ring:
    """The rest of the machine."""

    sample_rate: float = positive(100_000.0)
    """Sample rate, in Hz."""
    delay: int = non_negative(9)
    """Samples from a command to the magnet."""
    supply: float | None = positive(None)
    """Limit on the summed kick in each cell, in µrad. By default there is none."""
    cells: int = positive(24)
    """Number of cells that each share a supply."""
    calibration_error: float = non_negative(0.01)
    """RMS relative gain error of each monitor and magnet, unknown to the controllers."""
    response_scale: float = positive(1.0)
    """Factor that brings the response to µm/µrad. At 1, a file that names other units, such as
    mm/Amps, keeps them: they then stand for µm and µrad in every setting and figure."""


@dataclass
class Disturbance:
    """Kicks at the quadrupoles (with a response file, at the correctors), and monitor noise."""

    ground: float = non_negative(0.05)
    """RMS kick from ground motion at each source, in µrad."""
    ground_cutoff: float = positive(150.0)
    """Corner frequency of the ground motion, in Hz."""
    lines: list[float] = field(default_factory=lambda: [50.0, 120.0, 310.0])
    """Frequencies of the vibration lines, in Hz."""
    line: float = non_negative(0.01)
    """RMS kick of each line at each source, in µrad."""
    steps_per_second: float = non_negative(100.0)
    """Mean rate of sudden steps, each at one source."""
    step: float = non_negative(0.1)
    """RMS size of a step, in µrad."""
    noise: float = non_negative(0.1)
    """RMS monitor noise, in µm."""


@dataclass
class Control:
    """The observer, and the cost that MPC minimises."""

    observer_gain: float = positive(0.6)
    """The Kalman gain of the strongest orbit mode, below 1. Weaker modes get less."""
    horizon: int = positive(10)
    """Commands in a plan."""
    move_weight: float = positive(3.0)
    """Weight of a command's change, relative to the orbit that a typical magnet makes."""
    effort_weight: float = non_negative(1e-6)
    """Weight of the command itself, on the same scale. It stops idle magnets from drifting."""
    terminal_weight: float = non_negative(1.4)
    """Weight of the orbit error some time after the plan ends, with its last command held."""
    terminal_delay: int = non_negative(120)
    """Samples from the end of the plan to that error."""
    terminal_corner: float = positive(0.3)
    """That error counts in the modes whose squared singular value, on that scale, is below this."""


@dataclass
class Network:
    """The network, which is the same with and without the projection."""

    layers: int = positive(1)
    """Hidden layers."""
    modes: int = positive(32)
    """Modes through which each hidden layer mixes the magnets."""
    gradient: Literal["exact", "surrogate"] = "exact"
    """The projection's gradient."""
    penalty: float = non_negative(1.0)
    """Weight of the violations in the loss of the network that has no projection."""


@dataclass
class Training:
    """Each epoch learns from the closed loop, is validated, and is saved."""

    epochs: int = positive(6)
    """Epochs. Raise it to train a finished run further."""
    episodes: int = positive(8)
    """Closed-loop episodes that each process runs side by side."""
    steps: int = positive(1200)
    """Samples per episode."""
    stretch: int = positive(400)
    """Samples through which the orbit error is differentiated, for one update of the weights."""
    batches: int = positive(3)
    """Updates per epoch."""
    batch_size: int = positive(12)
    """In format 1 only: states per update and process."""
    learning_rate: float = positive(0.15)
    """Adam's first step size. It falls to zero along a cosine."""
    processes: int = positive(1)
    """Processes that train together, through Lightning's DDP."""


@dataclass
class Evaluation:
    """The comparison, on disturbances that neither training nor tuning saw."""

    episodes: int = positive(2)
    """Episodes that every controller runs."""
    steps: int = positive(600)
    """Samples per episode."""
    endurance: int = positive(10_000)
    """Samples of one more, unbroken episode, which every controller but MPC runs."""
    tuning_episodes: int = positive(2)
    """Validation episodes in each trial that tunes a baseline."""
    tuning_steps: int = positive(1200)
    """Samples in each of them."""
    tuning_trials: int = positive(40)
    """Trials for each clipped controller."""
    mpc: bool = True
    """Whether to run MPC, which takes most of the time."""
    mpc_tolerance: float = positive(0.1)
    """MPC has converged once the 2-norm of its plan's error is proved to be below this share of
    the plan's largest entry."""
    mpc_tuning_trials: int = positive(6)
    """Trials for the weights of the MPC that is cut to the network's time."""
    timed_decisions: int = positive(20)
    """Decisions of each controller that are timed."""


@dataclass
class Settings:
    """Train a network to steer a synchrotron's beam within its magnets' limits."""

    format: int = FORMAT
    """Version of the run's format, which fixes the kind of network and how it is trained."""
    seed: int = non_negative(0)
    """Seed of the disturbances, the calibration errors and the training."""
    response: str | None = None
    """Response matrix of another machine (monitors × correctors): .npy, .mat, CSV or text."""
    plane: Literal["vertical", "horizontal"] = "vertical"
    """Plane to take from a MATLAB Middle Layer file."""
    slow: Slow = field(default_factory=Slow)
    fast: Fast = field(default_factory=Fast)
    ring: Ring = field(default_factory=Ring)
    disturbance: Disturbance = field(default_factory=Disturbance)
    control: Control = field(default_factory=Control)
    network: Network = field(default_factory=Network)
    training: Training = field(default_factory=Training)
    evaluation: Evaluation = field(default_factory=Evaluation)

    def __post_init__(self) -> None:
        check_format(self.format)
        for name, value, spec in _leaves(self):
            if "zero" not in spec.metadata or value is None:
                continue
            if not math.isfinite(value) or value < 0 or (value == 0 and not spec.metadata["zero"]):
                wanted = "zero or positive" if spec.metadata["zero"] else "positive"
                raise InputError(f"{name} must be finite and {wanted}, not {value}")
        if self.control.observer_gain >= 1:
            raise InputError(
                f"control.observer_gain must be below 1, not {self.control.observer_gain}"
            )
        shortest = min(self.training.stretch, self.training.steps)
        if self.format > 1 and shortest <= self.ring.delay + 1:
            raise InputError(
                f"training.stretch and training.steps must exceed {self.ring.delay + 1}, the "
                f"samples that a command takes to move the beam, but one is {shortest}"
            )
        nyquist = self.ring.sample_rate / 2
        for frequency in [self.disturbance.ground_cutoff, *self.disturbance.lines]:
            if not 0 < frequency < nyquist:
                raise InputError(
                    "disturbance.ground_cutoff and disturbance.lines must lie between 0 and half "
                    f"of ring.sample_rate ({nyquist:g} Hz), but one is {frequency:g} Hz"
                )
        if self.response is None and self.plane != "vertical":
            raise InputError("Diamond-II's optics are vertical: plane needs a response file")

    def flat(self) -> dict[str, Any]:
        """The settings by their dotted names, such as `slow.rate`."""
        return {name: value for name, value, _ in _leaves(self)}

    def stored(self) -> dict[str, Any]:
        """The settings as a run of their format stores them."""
        nested = dataclasses.asdict(self)
        if self.format == 1:
            del nested["training"]["stretch"]
        return nested

    def but(self, changes: dict[str, Any]) -> "Settings":
        """A copy with some settings changed, given by their dotted names."""
        nested = dataclasses.asdict(self)
        for name, value in changes.items():
            section, _, key = name.rpartition(".")
            (nested[section] if section else nested)[key] = value
        return Settings.from_dict(nested)

    @classmethod
    def from_dict(cls, nested: dict[str, Any]) -> "Settings":
        """The inverse of `stored`. Whatever is left out takes its default."""
        check_format(nested.get("format", FORMAT))
        sections: dict[str, Any] = {spec.name: spec.type for spec in dataclasses.fields(cls)}
        values: dict[str, Any] = {
            name: sections[name](**value) if isinstance(value, dict) else value
            for name, value in nested.items()
        }
        return cls(**values)


def check_format(version: object, place: str = "") -> None:
    if version not in range(1, FORMAT + 1):
        raise InputError(
            f"{place}format {version} is unknown to this release, whose newest is {FORMAT}"
        )


def _leaves(section: Any, prefix: str = "") -> Iterator[tuple[str, Any, dataclasses.Field]]:
    for spec in dataclasses.fields(section):
        value = getattr(section, spec.name)
        if dataclasses.is_dataclass(value):
            yield from _leaves(value, f"{prefix}{spec.name}.")
        else:
            yield prefix + spec.name, value, spec
