"""Which constraints hold the answer in place, and how a force divides among them."""

from typing import NamedTuple

import torch
from torch import Tensor

AT_UPPER, AT_LOWER, RISING, FALLING = 1, 2, 4, 8
BOXED, LINKED = AT_UPPER | AT_LOWER, RISING | FALLING


class Answer(NamedTuple):
    """What a solver finds. Every field begins with the batch axes."""

    x: Tensor
    multipliers: Tensor
    """One per row, all blocks joined."""
    sides: Tensor
    """Per row: 1 if it is held at its upper bound, -1 at its lower bound, else 0."""
    codes: Tensor
    """Per entry of `x`: the bits for its bound, and for the rate limit from the step before."""
    status: Tensor
    cycles: Tensor


class Runs(NamedTuple):
    """For each step, the run of steps that tight rate limits join it to."""

    first: Tensor
    last: Tensor
    anchor: Tensor
    """The latest step of the run that is at a bound, or -1."""

    @staticmethod
    def of(codes: Tensor) -> "Runs":
        steps = codes.shape[-2]
        step = torch.arange(steps, device=codes.device)[:, None]
        opens = (codes & LINKED == 0) | (step == 0)
        first = torch.where(opens, step, 0).cummax(-2).values
        last = torch.where(opens.roll(-1, -2), step, steps).flip(-2).cummin(-2).values.flip(-2)
        anchor = torch.where(codes & BOXED != 0, step, -1).cummax(-2).values.gather(-2, last)
        return Runs(first, last, torch.where(anchor >= first, anchor, -1))

    def total(self, values: Tensor) -> Tensor:
        return torch.zeros_like(values).scatter_add(-2, self.first, values).gather(-2, self.first)


def average(gradient: Tensor, codes: Tensor) -> Tensor:
    """Project onto the moves that keep every tight bound and rate limit tight."""
    runs = Runs.of(codes)
    held = (runs.anchor >= 0) | (codes.gather(-2, runs.first) & LINKED != 0)
    return torch.where(held, 0, runs.total(gradient) / (runs.last - runs.first + 1))


def divide(force: Tensor, codes: Tensor) -> tuple[Tensor, Tensor]:
    """The parts of a force that each step's bound, and its link to the step before, carry."""
    runs = Runs.of(codes)
    step = torch.arange(codes.shape[-2], device=codes.device)[:, None]
    total, prefix = runs.total(force), force.cumsum(-2)
    onward = prefix.gather(-2, runs.last) - prefix + force
    on_bounds = torch.where(step == runs.anchor, total, 0)
    return on_bounds, torch.where(step <= runs.anchor, onward - total, onward)
