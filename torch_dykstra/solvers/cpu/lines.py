"""Tensors as arrays of lines, for the kernels that solve each line of a sample by itself."""

import math
from collections.abc import Sequence

import numpy as np
from numpy import ndarray
from torch import Tensor

from ...backends import any_set, uses_kernels
from ...problem import QUADRATIC, Problem
from ...solution import Solution
from ...status import Status
from .arrays import array


def is_separable(problem: Problem) -> bool:
    """Whether the objective is a weighted distance, and no rate limit ties the lines together."""
    goal = problem.objective
    diagonal = goal.kind == QUADRATIC and goal.hessian is None and goal.linear is None
    return diagonal and problem.rates is None and uses_kernels(problem.z)


def grouped(tensor: Tensor | None, groups: Sequence[Sequence[int]], default: float) -> ndarray:
    """In float64, with one axis for each group of axes. One that it is constant over stays 1."""
    if tensor is None or tensor.numel() == 1:
        return np.full((1,) * len(groups), default if tensor is None else float(tensor.item()))
    values = array(tensor.double())
    sizes = [1] * (sum(map(len, groups)) - values.ndim) + list(values.shape)
    full: list[int] = []
    values, merged = values.reshape(sizes), []
    for group in groups:
        own, sizes = sizes[: len(group)], sizes[len(group) :]
        kept = own if math.prod(own) == 1 else group
        full += kept
        merged.append(math.prod(kept))
    if values.size != math.prod(full):
        values = np.broadcast_to(values, full).copy()
    return np.ascontiguousarray(values).reshape(merged)


def whole(tensor: Tensor, groups: Sequence[Sequence[int]]) -> ndarray:
    """A tensor that has every axis, in its own dtype. It is not copied if it is contiguous."""
    return np.ascontiguousarray(array(tensor)).reshape([math.prod(group) for group in groups])


def with_nan_settled(found: Solution, z: Tensor) -> Solution:
    """An overflow is routine in mixed precision, so it must not wait for a general solver."""
    if not any_set(found.status):
        return found
    broken = ~z.isfinite().flatten(1).all(1)
    for field, value in zip(found, (math.nan, 0, 0, 0, int(Status.NOT_FINITE), 0), strict=True):
        field[broken] = value
    return found
