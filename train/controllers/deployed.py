"""A controller as an ONNX file, which onnxruntime runs with no part of this project."""

import logging
import warnings
from pathlib import Path

import numpy as np
import onnxruntime
import torch
from torch import Tensor, nn

from train.ring.loop import Controller, Estimate, Observer
from train.ring.machine import Machine

Inputs = dict[str, np.ndarray]


class _Decision(nn.Module):
    def __init__(self, controller: Controller) -> None:
        super().__init__()
        self.controller = controller

    def forward(self, command: Tensor, lag: Tensor, orbit: Tensor, drift: Tensor) -> Tensor:
        return self.controller(Estimate(command, lag, orbit, drift))


def export(machine: Machine, controller: Controller, path: Path) -> None:
    """One decision for one ring: from the fields of an `Estimate` to `move`."""
    example = Observer(machine, 1, torch.float64).estimate(machine.response[None, :, 0])
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)  # It lists absent packages.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*LeafSpec")
        torch.onnx.export(
            _Decision(controller).eval(),
            tuple(example),
            path,
            input_names=Estimate._fields,
            output_names=["move"],
            dynamo=True,
            external_data=False,
            verbose=False,
        )


def save_observer(machine: Machine, path: Path) -> None:
    """The constants from which the file's inputs are worked out."""
    observer = Observer(machine, 1, torch.float64)
    names = "shapes", "response", "pole", "gain", "drift_gain", "delay"
    np.savez(path, allow_pickle=False, **{name: getattr(observer, name) for name in names})


class Deployed:
    """The controller in an ONNX file, on one thread."""

    def __init__(self, path: Path) -> None:
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        self.session = onnxruntime.InferenceSession(path, options, ["CPUExecutionProvider"])
        # Buffers that are bound once save a tenth of each decision.
        self.binding, self.buffers = self.session.io_binding(), {}
        for port in self.session.get_inputs():
            dtype = np.float64 if port.name == "command" else np.float32
            self.buffers[port.name] = np.zeros(port.shape, dtype)
            self.binding.bind_cpu_input(port.name, self.buffers[port.name])
        self.move = np.zeros_like(self.buffers["lag"])
        self.binding.bind_ortvalue_output(
            "move", onnxruntime.OrtValue.ortvalue_from_numpy(self.move)
        )

    def __call__(self, estimate: Estimate) -> Tensor:
        return torch.from_numpy(np.concatenate([*map(self.decide, self.inputs(estimate))]))

    def decide(self, inputs: Inputs) -> np.ndarray:
        for name, buffer in self.buffers.items():
            buffer[:] = inputs[name]
        self.session.run_with_iobinding(self.binding)
        return self.move.copy()

    @staticmethod
    def inputs(estimate: Estimate) -> list[Inputs]:
        """Those of each episode."""
        episodes = zip(*(part.numpy()[:, None] for part in estimate), strict=True)
        return [dict(zip(Estimate._fields, parts, strict=True)) for parts in episodes]
