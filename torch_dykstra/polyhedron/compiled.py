"""Handing CPU tensors to the compiled kernels."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..kernels import dense, limits, sparse, threads
from ..kernels.components import Components, analyse
from ..status import Status
from .face import Answer
from .form import Polyhedron
from .rows import Rows
from .stack import per_sample

_ABSENT, _NO_ROWS = np.empty((1, 0)), np.zeros(0, bool)
_DEFAULTS = (-math.inf, math.inf, math.inf, math.inf)


def _array(tensor: Tensor) -> ndarray:
    try:
        return tensor.numpy()
    except RuntimeError:  # such as a lazily negated view. Forcing costs four more operators.
        return tensor.numpy(force=True)


def _plans(shape: Sequence[int], rated: bool) -> tuple[int, int, int]:
    """A shape as (plans, steps, actuators). Without rate limits, a plan has one step."""
    if rated:
        return math.prod(shape[:-2]), shape[-2], shape[-1]
    return math.prod(shape[:-1]), 1, shape[-1]


def project_limits(z: Tensor, polyhedron: Polyhedron, tol: float) -> tuple[Tensor, Tensor, Tensor]:
    """The projection, codes and status of each plan."""
    rated = polyhedron.rise is not None
    shape, batch = _plans(z.shape, rated), z.shape[: -1 - rated]
    points = np.ascontiguousarray(_array(z)).reshape(shape)
    dtype = points.dtype

    def limit(tensor: Tensor | None, default: float, rank: int) -> ndarray:
        if tensor is None or tensor.ndim == 0:
            return np.array([[[default if tensor is None else tensor.item()]]]).astype(dtype)
        values = np.ascontiguousarray(_array(per_sample(tensor, batch, rank).to(z.dtype)))
        return values.reshape(len(values), -1, values.shape[-1])

    with np.errstate(over="ignore"):
        given = [limit(*pair, 1 + rated) for pair in zip(polyhedron[:4], _DEFAULTS, strict=True)]
        given.append(limit(polyhedron.previous, 0.0, 1))
    x, codes, status = (
        np.empty(z.shape, dtype),
        np.empty(z.shape, np.int8),
        np.empty(batch, np.int64),
    )
    seconds = shape[1] * shape[2] * min(shape[1] + 8, 80) * points.itemsize * 1e-10
    tied, tol = polyhedron.previous is not None, max(tol, 4 * float(np.finfo(dtype).eps))
    outputs = (x.reshape(shape), codes.reshape(shape), status.reshape(-1))
    threads.run(limits.project, shape[0], seconds, points, *given, tied, tol, *outputs)
    if dtype == np.float32 and np.count_nonzero(status) and Status.MAX_CYCLES in status:
        # Some entry is too near to what stands for infinity in float32.
        wide, *rest = project_limits(z.double(), polyhedron, tol)
        return wide.float(), rest[0], rest[1]
    return torch.from_numpy(x), torch.from_numpy(codes), torch.from_numpy(status)


def average(gradient: Tensor, codes: Tensor, rated: bool) -> Tensor:
    shape = _plans(gradient.shape, rated)
    values, face = (np.ascontiguousarray(_array(t)).reshape(shape) for t in (gradient, codes))
    out = np.empty(gradient.shape, values.dtype)
    seconds = shape[1] * shape[2] * values.itemsize * 2e-10
    threads.run(limits.average, shape[0], seconds, values, face, out.reshape(shape))
    return torch.from_numpy(out)


def _suits_dense(rows: Rows, boxed: bool) -> bool:
    """The dense kernel takes up bounds one at a time, which is slow if they far outnumber rows."""
    return rows.indices is None and not (boxed and rows.matrix.shape[2] > 4 * rows.height + 32)


def _dense_seconds(matrix: ndarray, boxed: bool) -> float:
    _, height, width = matrix.shape
    count = height + boxed * width
    return 2e-6 + 1e-11 * count * min(count, width) * (width + 100)


def _layout(
    rows: Rows, sample: Sequence[int], rated: bool
) -> tuple[tuple[Components, int, int], ndarray, int, float]:
    """The sparse kernels' first arguments, the entries, the components, and seconds for each."""
    values, size = _array(rows.matrix), math.prod(sample)
    if rows.indices is None:
        indices = np.stack(np.divmod(np.arange(rows.height * size), size))
        values = values.reshape(len(values), -1)
    else:
        indices = np.ascontiguousarray(_array(rows.indices))
    steps, width = sample[-2:] if rated else (1, size)
    layout = analyse(indices, rows.height, size, steps, width)
    parts = len(layout.row_starts) - 1
    return (layout, steps, width), values, parts, 2e-7 * (values.shape[1] + size) / parts


def solve(
    z: Tensor, stacked: Polyhedron, start: Tensor | None, tol: float, precision: float, budget: int
) -> Answer:
    """Solve what the kernels can. The rest have the status MAX_CYCLES."""
    (rows,), (count, *sample) = stacked.blocks, z.shape
    assert rows.lower is not None and rows.upper is not None
    points = _array(z).reshape(count, -1)
    low, high = _array(rows.lower), _array(rows.upper)
    given = tuple([_ABSENT if t is None else _array(t).reshape(len(t), -1) for t in stacked[:5]])
    x, codes = np.empty(z.shape), np.empty(z.shape, np.int8)
    held = np.zeros((count, rows.height)) if start is None else _array(start).copy()
    sides = np.empty(held.shape, np.int8)
    outputs = (x.reshape(count, -1), held, sides, codes.reshape(count, -1))
    accuracy, boxed = max(1e-3 * tol, 1e-14), stacked.lower is not None
    if _suits_dense(rows, boxed):
        matrix, cycles = _array(rows.matrix), np.zeros(count, np.int64)
        common = (low == high).all(0) if len(matrix) == 1 < count else _NO_ROWS
        # Rows that the caller's rounding made inconsistent need only hold to that rounding.
        accuracy = max(accuracy, min(tol, 8 * precision))
        arguments = (points, matrix, low, high, *given[:2], common, accuracy, *outputs, cycles)
        threads.run(dense.project, count, _dense_seconds(matrix, boxed), *arguments)
    else:
        layout, values, parts, seconds = _layout(rows, sample, stacked.rise is not None)
        taken = np.zeros(count * parts, np.int64)
        problem = (*layout, points, values, low, high, given, accuracy, budget)
        threads.run(sparse.project, len(taken), seconds, *problem, *outputs, taken)
        cycles = taken.reshape(count, parts).max(1) * taken.reshape(count, parts).all(1)
    status = (cycles == 0) * int(Status.MAX_CYCLES)
    return Answer._make([torch.from_numpy(a) for a in (x, held, sides, codes, status, cycles)])


def tangent(
    gradient: Tensor,
    targets: Tensor,
    sides: Tensor,
    codes: Tensor,
    rows: Rows,
    rated: bool,
    precision: float,
) -> tuple[Tensor, Tensor, Tensor]:
    """v, μ, and which samples the kernels could not solve."""
    count, *sample = gradient.shape
    g, face = _array(gradient).reshape(count, -1), _array(codes).reshape(count, -1)
    h, active = _array(targets), _array(sides)
    v, mu, boxed = np.empty(gradient.shape), np.empty(active.shape), bool(np.count_nonzero(face))
    outputs = (v.reshape(count, -1), mu)
    if _suits_dense(rows, boxed):
        matrix, unsolved = _array(rows.matrix), np.zeros(count, bool)
        common = active.all(0) if len(matrix) == 1 < count else _NO_ROWS
        arguments = (g, h, matrix, active, face, boxed, common, max(1e-11, 32 * precision))
        seconds = _dense_seconds(matrix, boxed) / 2
        threads.run(dense.tangent, count, seconds, *arguments, *outputs, unsolved)
    else:
        layout, values, parts, seconds = _layout(rows, sample, rated)
        failed = np.zeros(count * parts, bool)
        problem = (*layout, g, h, values, active, face, max(1e-12, precision / 16))
        threads.run(sparse.tangent, len(failed), seconds / 4, *problem, *outputs, failed)
        unsolved = np.any(failed.reshape(count, parts), axis=1)
    return torch.from_numpy(v), torch.from_numpy(mu), torch.from_numpy(unsolved)
