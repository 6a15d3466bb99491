"""The controllers that the network is compared with."""

from typing import Any

import torch
from torch import Tensor

import torch_dykstra as td
from train.controllers.cost import Cost
from train.ring.limits import Limits
from train.ring.loop import Estimate
from train.ring.machine import Machine


def no_control(estimate: Estimate) -> Tensor:
    return torch.zeros_like(estimate.lag)


def regularised_inverse(machine: Machine, regularisation: float, slow_share: float) -> Tensor:
    """Modes × magnets: the kicks that make each mode's orbit. `Clipped` explains the arguments."""
    response = machine.modes.response
    shared = response * torch.where(machine.fast, 1.0, slow_share)
    ridge = regularisation * machine.strength * torch.eye(len(response))
    return torch.linalg.solve(shared @ response.T + ridge, shared)


class Clipped:
    """An integrator behind a regularised inverse of the response, clipped to the limits.

    The integrator's state is the clipped command itself, so it cannot wind up.

    Args:
        gain: The share of a strong mode's error that one move would remove, if not clipped.
        regularisation: Tikhonov's parameter, relative to `machine.strength`.
        slow_share: How much a slow magnet is used, relative to a fast one.
        lead: The error is predicted this many samples beyond the delay, to offset the magnets' lag.
    """

    def __init__(
        self, machine: Machine, gain: float, regularisation: float, slow_share: float, lead: float
    ) -> None:
        self.feedback = -gain * regularised_inverse(machine, regularisation, slow_share).float()
        self.settling = (machine.modes.response * (machine.pole**lead - 1)).T.float()
        self.lead, self.limits = lead, Limits(machine)

    def __call__(self, estimate: Estimate) -> Tensor:
        error = estimate.orbit.add(estimate.drift, alpha=self.lead)
        error = error.addmm(estimate.lag, self.settling)
        return self.limits.clip(error @ self.feedback, estimate.command)


class MPC:
    """Condensed MPC by the fast gradient method, each plan starting from the one before.

    `options` go to `td.fast_gradient`: `tol` to run it to convergence, `max_steps` to cut it
    short, `method` and `max_cycles` to cut its projection short.
    """

    def __init__(self, machine: Machine, **options: Any) -> None:
        self.cost, self.limits = Cost(machine), Limits(machine)
        self.options = {"eigenvalues": self.cost.eigenvalues(), **options}
        self.slew = [self.limits.slew()]
        self.start: Tensor | None = None
        self.steps: list[float] = []  # the mean step count of each decision

    def plan(self, estimate: Estimate) -> Tensor:
        sets = *self.limits.around(estimate.command), *self.slew
        linear = self.cost.linear(estimate)
        found = td.fast_gradient(self.cost.hessian, linear, *sets, start=self.start, **self.options)
        self.steps.append(found.steps.float().mean().item())
        return found.x

    def __call__(self, estimate: Estimate) -> Tensor:
        plan = self.plan(estimate)
        # The magnets mostly keep slewing, so the shifted plan repeats its last move.
        moves = plan.diff(dim=-2, prepend=torch.zeros_like(plan[:, :1]))
        self.start = torch.cat([moves[:, 1:], moves[:, -1:]], dim=-2).cumsum(-2)
        return plan[:, 0]


def converged_mpc(machine: Machine) -> MPC:
    return MPC(machine, tol=machine.settings.evaluation.mpc_tolerance, on_failure="warn")


def cut_mpc(machine: Machine, steps: int, weights: dict[str, float], **options: Any) -> MPC:
    """MPC that takes a fixed number of steps, on the cost with the given weights."""
    return MPC(machine.reweighted(weights), max_steps=steps, tol=0, **options)
