"""The report's pictures: each by itself, and all four together."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import signal

from train.files.folder import replacing
from train.learning import Learner
from train.report.evaluation import Comparison
from train.report.tables import LABELS
from train.ring.machine import Machine

COLOURS = {
    "none": "#999999",
    "linear": "#56b4e9",
    "clipped": "#009e73",
    "mpc": "#000000",
    "penalty": "#cc79a7",
    "projected": "#d55e00",
}
CLOSE_UP = 300  # samples in the picture of one magnet


class Pictures:
    def __init__(self, machine: Machine, comparison: Comparison, learner: Learner) -> None:
        self.machine, self.learner = machine, learner
        self.traces, self.long = (
            {name: traces[name] for name in COLOURS if name in traces}
            for traces in (comparison.traces, comparison.endurance)
        )
        self.unit = machine.units.orbit
        self.sample_rate = machine.settings.ring.sample_rate
        self.milliseconds = np.arange(self.traces["none"].orbit.shape[1]) * 1e3 / self.sample_rate

    def save(self, folder: Path) -> None:
        panels = [self.orbit, self.spectrum, self.command, self.training]
        for panel in panels:
            save_panels(folder / f"{panel.__name__}.png", [panel], columns=1)
        save_panels(folder / "summary.png", panels, columns=2)

    def orbit(self, axes: Axes) -> None:
        for name, trace in self.traces.items():
            _line(axes, name, self.milliseconds, trace.orbit[0].square().mean(-1).sqrt().numpy())
        axes.set(title="Orbit error", xlabel="Time (ms)", ylabel=f"RMS over monitors ({self.unit})")
        if (settled := self.traces["projected"].rms) > 0:
            axes.set_yscale("log")
            axes.set_ylim(settled / 3, 20 * max(settled, self.traces["none"].rms / 3))
        axes.legend(fontsize="x-small", ncols=2, loc="upper center")

    def spectrum(self, axes: Axes) -> None:
        """From the long run, which resolves the vibration lines."""
        for name, trace in self.long.items():
            orbit = trace.orbit.numpy()
            hertz, power = signal.periodogram(
                orbit, self.sample_rate, detrend=False, scaling="spectrum", axis=1
            )
            _line(axes, name, hertz[1:], np.sqrt(power.mean((0, 2)).cumsum())[1:])
        axes.set(
            title="Cumulative beam motion", xlabel="Frequency (Hz)", ylabel=f"RMS ({self.unit})"
        )
        if self.long["projected"].rms > 0 and len(hertz) > 1:
            axes.set(xscale="log", yscale="log")
        axes.legend(fontsize="x-small", loc="lower right")

    def command(self, axes: Axes) -> None:
        """The magnet that the network drives hardest, for its amplitude limit."""
        commands = self.traces["projected"].commands[0]
        magnet = int((commands.abs().amax(0) / self.machine.amplitude).argmax())
        rate, amplitude = self.machine.rate[magnet].item(), self.machine.amplitude[magnet].item()
        for name in ("penalty", "projected"):
            moves = np.diff(self.traces[name].commands[0, :, magnet].numpy(), prepend=0) / rate
            if name == "penalty":
                # A stretch short enough to read, round this magnet's worst violation.
                first = max(0, int(np.abs(moves).argmax()) - CLOSE_UP // 2)
                shown = slice(first, first + CLOSE_UP)
            _line(axes, name, self.milliseconds[shown], moves[shown])
        axes.axhspan(-1, 1, color="#eeeeee", zorder=0, label="Within the slew-rate limit")
        used = commands[:, magnet].abs().max().item() / amplitude
        axes.set(xlabel="Time (ms)", ylabel="Change of command / limit")
        axes.margins(y=0.3)
        axes.set_title(f"Magnet {magnet}, which uses {used:.1%} of its amplitude")
        axes.legend(fontsize="x-small", ncols=2, loc="upper center")

    def training(self, axes: Axes) -> None:
        rival, level = self.learner.yardstick()
        curves = {name: self.learner.curves[name] for name in ("penalty", "projected")}
        for name, curve in curves.items():
            _line(axes, name, np.arange(len(curve)), np.array(curve))
        axes.axhline(level, color=COLOURS[rival], linestyle=":", label=LABELS[rival])
        axes.set(title="Training", xlabel="Epoch", ylabel=self.learner.loss_label)
        # The penalty starts far above everything else.
        shown = np.array([level, *curves["projected"], min(curves["penalty"])])
        lowest, highest = shown.min(), shown[np.isfinite(shown)].max()
        span = max(highest - lowest, 1e-3 * highest) or 1
        axes.set_ylim(lowest - 0.1 * span, highest + 0.5 * span)
        axes.locator_params("x", integer=True)
        axes.legend(fontsize="x-small")


def _line(axes: Axes, name: str, x: np.ndarray, y: np.ndarray) -> None:
    axes.plot(x, y, color=COLOURS[name], label=LABELS[name], linewidth=1.1)


def save_panels(path: Path, panels: Sequence[Callable[[Axes], None]], columns: int) -> None:
    rows = len(panels) // columns
    figure = Figure(figsize=(5.5 * columns, 3.6 * rows), layout="constrained")
    for axes, panel in zip(figure.subplots(rows, columns, squeeze=False).flat, panels, strict=True):
        panel(axes)
    with replacing(path) as draft:
        figure.savefig(draft, dpi=110)
