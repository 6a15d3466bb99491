"""Sparse rows, or any rows beside rate limits."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...kernels.cpu import dual_newton, threads
from ...kernels.cpu.components import Components, analyse
from ...status import Status
from ..face import Answer
from ..form import Polyhedron
from ..rows import Rows
from .arrays import array, table


def _layout(
    rows: Rows, sample: Sequence[int], rated: bool
) -> tuple[tuple[Components, int, int], ndarray, int, float]:
    """The sparse kernels' first arguments, the entries, the components, and seconds for each."""
    values, size = array(rows.matrix), math.prod(sample)
    if rows.indices is None:
        indices = np.stack(np.divmod(np.arange(rows.height * size), size))
        values = values.reshape(len(values), -1)
    else:
        indices = np.ascontiguousarray(array(rows.indices))
    steps, width = sample[-2:] if rated else (1, size)
    layout = analyse(indices, rows.height, size, steps, width)
    parts = len(layout.row_starts) - 1
    return (layout, steps, width), values, parts, 2e-7 * (values.shape[1] + size) / parts


def solve(
    z: Tensor, stacked: Polyhedron, start: Tensor | None, accuracy: float, budget: int
) -> Answer:
    """The samples that the kernel cannot vouch for have the status MAX_CYCLES."""
    (rows,), (count, *sample) = stacked.blocks, z.shape
    x, codes = np.empty(z.shape), np.empty(z.shape, np.int8)
    held = np.zeros((count, rows.height)) if start is None else array(start).copy()
    sides = np.empty(held.shape, np.int8)
    layout, values, parts, seconds = _layout(rows, sample, stacked.rise is not None)
    bounds, given = (table(rows.lower), table(rows.upper)), tuple(map(table, stacked[:5]))
    problem = (*layout, table(z), values, *bounds, given, accuracy, budget)
    outputs = (x.reshape(count, -1), held, sides, codes.reshape(count, -1))
    taken = np.zeros((count, parts), np.int64)
    threads.run(dual_newton.project, taken.size, seconds, *problem, *outputs, taken.reshape(-1))
    status = ~taken.all(1) * int(Status.MAX_CYCLES)
    return Answer._make(map(torch.from_numpy, (x, held, sides, codes, status, taken.max(1))))


def tangent(
    gradient: Tensor,
    targets: Tensor | None,
    sides: Tensor,
    codes: Tensor,
    rows: Rows,
    rated: bool,
    precision: float,
) -> tuple[Tensor, Tensor, ndarray]:
    """v, μ, and which samples the kernel could not solve."""
    count, *sample = gradient.shape
    h = np.zeros((1, rows.height)) if targets is None else array(targets)
    v, mu = np.empty(gradient.shape), np.empty(sides.shape)
    layout, values, parts, seconds = _layout(rows, sample, rated)
    face = (array(sides), array(codes).reshape(count, -1), max(1e-12, precision / 16))
    failed = np.zeros((count, parts), bool)
    outputs = (v.reshape(count, -1), mu, failed.reshape(-1))
    problem = (*layout, table(gradient), h, values, *face)
    threads.run(dual_newton.adjoint, failed.size, seconds / 4, *problem, *outputs)
    return torch.from_numpy(v), torch.from_numpy(mu), np.any(failed, axis=1)
