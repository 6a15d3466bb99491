"""The network of format 1: layers that mix the magnets through the cost's modes, to a plan."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

import torch_dykstra as td
from train.controllers.cost import Cost
from train.ring.limits import Limits
from train.ring.loop import Controller, Estimate
from train.ring.machine import Machine

EARLY_MOVES = 2  # A magnet has two hidden units: its speed in these moves, and in the rest.
UNIT_RATE = 0.2  # A unit's own gains learn this much slower than its layer's, being noisier.


class Layer(NamedTuple):
    """A hidden layer's weights. All are per unit, but `modal`, which is per mode."""

    pull: Tensor
    relaxation: Tensor
    direct: Tensor
    modal: Tensor


class Planner(nn.Module):
    """From the observer's estimate to a plan for every magnet.

    A plain perceptron cannot cope with the response's condition number. So each layer has the
    form of one Douglas-Rachford step on a coarse copy of the MPC problem: a saturation, then a
    filter on the modes of that problem's Hessian. Training sets every gain, and the map from the
    last layer to the plan. The layer `self.project` then puts the plan within the limits.
    """

    encoder: Tensor
    basis: Tensor
    curvature: Tensor
    unit: Tensor
    reach: Tensor
    ramps: Tensor

    def __init__(self, machine: Machine, projected: bool = True) -> None:
        super().__init__()
        spec = machine.settings.network
        self.cost, self.limits = Cost(machine), Limits(machine)
        slew = self.limits.slew()
        self.project = td.DykstraProjection(slew, gradient=spec.gradient) if projected else None

        time = torch.arange(1.0, self.cost.horizon + 1)[:, None]
        ramps = torch.cat([time.clamp(max=EARLY_MOVES), (time - EARLY_MOVES).relu()], dim=1)
        ramps = ramps[:, ramps[-1] > 0]
        hessian = self.cost.restricted(ramps)
        # A hidden unit is a speed, scaled to unit curvature and to limits of about one.
        root = hessian.diagonal().sqrt()
        curvature, basis = torch.linalg.eigh(hessian / root / root[:, None])
        root = root.float().view(ramps.shape[1], -1)
        scale = (root * self.limits.rate).mean()
        modes = min(spec.modes, len(curvature))
        buffers = {
            "ramps": ramps,
            "encoder": -1 / (root * scale),
            "unit": scale / root,
            "reach": 1 / ramps.sum(0).new_tensor([EARLY_MOVES, len(time)])[: len(root), None],
            "basis": basis[:, -modes:].float().contiguous(),
            "curvature": curvature[-modes:].float(),
        }
        for name, value in buffers.items():
            self.register_buffer(name, value)

        def zeros(*shape: int) -> nn.Parameter:
            return nn.Parameter(torch.zeros(shape))

        # Logarithms of factors on the textbook step: per layer, then per unit or mode.
        self.layer_gains = zeros(spec.layers, 4, 1)
        self.unit_gains = zeros(spec.layers, 3, root.numel())
        self.mode_gains = zeros(spec.layers, modes)
        self.head = zeros(*ramps.shape)

    def forward(self, estimate: Estimate) -> Tensor:
        """The plan (batch, horizon, magnets), as offsets from the last command."""
        return self._plan(estimate, *self._weights())

    def controller(self) -> Controller:
        """The network as it is now, with its weights worked out once for every decision."""
        with torch.no_grad():
            weights = self._weights()
        return lambda estimate: self._plan(estimate, *weights)[:, 0]

    def _plan(self, estimate: Estimate, layers: list[Layer], head: Tensor) -> Tensor:
        basis, unit, rate = self.basis, self.unit, self.limits.rate
        downhill = (
            (self.ramps.T.expand(len(estimate.lag), -1, -1) @ self.cost.linear(estimate))
            * self.encoder
        ).flatten(1)
        lower, upper = (
            ((room[:, None] * self.reach).clamp(-rate, rate) / unit).flatten(1)
            for room in self.limits.room(estimate.command)
        )
        hidden = torch.zeros_like(downhill)
        for layer in layers:
            saturated = hidden.clamp(lower, upper)
            drive = downhill.addcmul(layer.pull, hidden.lerp(saturated, 2))
            hidden = hidden.addcmul(layer.relaxation, saturated).addcmul(layer.direct, drive)
            hidden = hidden.addmm(layer.modal * (drive @ basis), basis.T)
        plan = head.expand(len(hidden), -1, -1) @ (hidden.view(-1, *unit.shape) * unit)
        if self.project is None:
            return plan
        return self.project(plan, *self.limits.around(estimate.command))

    def _weights(self) -> tuple[list[Layer], Tensor]:
        pull, relaxation, floor, step = self.layer_gains.exp().unbind(1)
        floor = floor * self.curvature[0] / 2  # stands for the modes that are left out
        direct = 1 / (pull + floor)
        modal = 1 / (pull + self.curvature * self.mode_gains.exp()) - direct
        units = (UNIT_RATE * self.unit_gains).exp().unbind(1)
        step = step * relaxation
        weights = pull * units[0], -relaxation * units[1], step * direct * units[2], step * modal
        return [Layer(*each) for each in zip(*weights, strict=True)], self.ramps + self.head
