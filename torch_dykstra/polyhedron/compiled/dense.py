"""One block of dense rows, and a box."""

import math

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...kernels.cpu import active_set, threads
from ..face import Answer
from ..form import Polyhedron
from ..rows import Rows
from ..stack import check_memory, per_sample
from .arrays import array, table

_BELOW, _ZERO, _NO_ROWS = np.full((1, 1), -math.inf), np.zeros((1, 1)), np.zeros(0, bool)


def suits(rows: Rows, boxed: bool) -> bool:
    """The dense kernel takes up bounds one at a time, which is slow if they far outnumber rows."""
    return rows.indices is None and not (boxed and rows.matrix.shape[-1] > 4 * rows.height + 32)


def _dense_matrix(rows: Rows, boxed: bool) -> tuple[ndarray, float]:
    """The matrix with one batch axis, and the seconds that a sample takes."""
    given = per_sample(rows.matrix, rows.matrix.shape[:-2], 2)
    stored, height, width = given.shape
    check_memory(stored, height, width)
    matrix = np.ascontiguousarray(array(given.double()))
    count = height + boxed * width
    return matrix, 2e-6 + 1e-11 * count * min(count, width) * (width + 100)


def solve(z: Tensor, polyhedron: Polyhedron, start: Tensor | None, accuracy: float) -> Answer:
    """The polyhedron need not be stacked. A sample that is not vouched for has MAX_CYCLES."""
    (rows,), shape = polyhedron.blocks, z.shape
    count, height = shape[0], rows.height
    matrix, seconds = _dense_matrix(rows, polyhedron.lower is not None)
    low = _BELOW if rows.lower is None else table(rows.lower)
    high = -_BELOW if rows.upper is None else table(rows.upper)
    common = _NO_ROWS
    if len(matrix) == 1 < count:
        common = (low == high).all(0) & np.ones(height, bool)
    x, codes = np.empty(shape), np.empty(shape, np.int8)
    held = np.zeros((count, height)) if start is None else array(start).copy()
    sides = np.empty((count, height), np.int8)
    status, cycles = np.empty(count, np.int64), np.empty(count, np.int64)
    box = (table(polyhedron.lower), table(polyhedron.upper))
    problem = (table(z), matrix, low, high, *box, common, accuracy)
    outputs = (x.reshape(count, -1), held, sides, codes.reshape(count, -1), status, cycles)
    threads.run(active_set.project, count, seconds, *problem, *outputs)
    return Answer._make(map(torch.from_numpy, (x, held, sides, codes, status, cycles)))


def tangent(
    gradient: Tensor,
    targets: Tensor | None,
    sides: Tensor,
    codes: Tensor,
    rows: Rows,
    boxed: bool,
    precision: float,
) -> tuple[Tensor, Tensor, ndarray]:
    """v, μ, and which samples the kernel could not solve."""
    g, active = table(gradient), array(sides)
    count, h = len(g), _ZERO if targets is None else array(targets)
    matrix, seconds = _dense_matrix(rows, boxed)
    common = active.all(0) if len(matrix) == 1 < count else _NO_ROWS
    v, mu, unsolved = np.empty(gradient.shape), np.empty(active.shape), np.zeros(count, bool)
    face = (active, array(codes).reshape(count, -1), boxed, common, max(1e-11, 32 * precision))
    outputs = (v.reshape(count, -1), mu, unsolved)
    threads.run(active_set.adjoint, count, seconds / 2, g, h, matrix, *face, *outputs)
    return torch.from_numpy(v), torch.from_numpy(mu), unsolved
