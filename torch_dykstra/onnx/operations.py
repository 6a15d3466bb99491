"""Small operations, each in the form that exports to the quickest graph."""

import math

import torch
from torch import Tensor

from ..model.problem import Problem


def is_finite(values: Tensor) -> Tensor:
    """`isfinite` would be exported as four operators, and by the old exporter with casts."""
    return values.abs() < math.inf


def any_of(flags: Tensor, axes: int) -> Tensor:
    """Over the trailing axes. `any` would be exported as casts to integers and back."""
    return torch.where(flags, 1.0, 0.0).flatten(-axes).amax(-1) > 0


def any_in_sample(flags: Tensor, problem: Problem) -> Tensor:
    """For flags that broadcast against `z`."""
    return any_of(flags | torch.zeros_like(problem.z, dtype=torch.bool), problem.axes)


def anywhere(flags: Tensor) -> Tensor:
    """Along the last axis, which is kept. So it is in the functions below."""
    return flags.any(-1, keepdim=True)


def dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def largest(values: Tensor) -> Tensor:
    return values.amax(-1, keepdim=True)


def smallest(values: Tensor, among: Tensor) -> Tensor:
    return torch.where(among, values, math.inf).amin(-1, keepdim=True)


def ratio(a: Tensor, b: Tensor) -> Tensor:
    return torch.where(b > 0, a / b, 0)
