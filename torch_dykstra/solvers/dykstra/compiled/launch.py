"""The loop's cycles in compiled code, for a box, rows and a rate limit."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ....jit import threads
from ....jit.door import check_indices
from ....jit.vectors import LANES
from ....linalg.maps import LinearMap
from ....linalg.samples import pack
from ....model.problem import Constraint, Rates
from ....model.solution import Settings
from ....model.standard_form import spread, stack_matrices
from ....options import Options
from ....runtime.backends import uses_kernels
from ....status import Status
from ...arrays import array, table
from ..block import Block
from ..blocks import AffineBlock, BoxBlock
from ..rows import RowBlock
from ..system import State, System
from ..variants import PLAIN_CYCLES
from . import cycle
from . import kernel as dykstra

_KINDS = {BoxBlock: cycle.BOX, RowBlock: cycle.ROWS, AffineBlock: cycle.PLANE}
_USUAL_CYCLES = 1000


class Ending(NamedTuple):
    state: State
    """A converged sample's increments are the normals that passed the acceptance test."""
    x: Tensor
    status: Tensor
    """FEASIBLE where the cycles ran out at a point that meets the sets."""
    cycles: Tensor
    lost: Tensor


def takes(system: System, options: Options) -> bool:
    problem, methods = system.problem, ("dykstra", "fast_forward", "hybrid")
    if options.method not in methods or options.order or options.gradient == "unrolled":
        return False
    if not problem.plain or len(problem.bounds) > 1 or not uses_kernels(problem.z):
        return False
    return None not in map(_kind, system.blocks, system.groups)


def _kind(block: Block, group: list[Constraint]) -> int | None:
    is_rates = len(group) == 1 and type(group[0].set) is Rates
    return cycle.RATES if is_rates else _KINDS.get(type(block))


class Cycles:
    """The kernel's arguments. Each array has a row for each sample, or one for all."""

    def __init__(
        self, system: System, options: Options, settings: Settings, start: State, period: int
    ) -> None:
        self.system, self.start, z = system, start, system.problem.z
        self.blocks, constraints, inverses = _layout(system)
        matrix = stack_matrices(system.problem, [*constraints.maps, *inverses])
        self.matrix, self.dense = _compressed(matrix), matrix.indices is None
        check_indices(self.matrix[1], z.shape[1:].numel(), "column")
        box, rates = system.problem.box(), system.problem.rates
        bounds = spread(box.lower, z, -math.inf), spread(box.upper, z, math.inf)
        self.bounds = [*map(_joined, constraints[1:]), *map(table, bounds)]
        self.rates = rates and (
            *(table(spread(rate, z)) for rate in rates[:2]),
            table(spread(rates.previous, z, 0.0, z.shape[1:-2] + z.shape[-1:])),
        )
        self.plan = *z.shape[-2:], rates is not None and rates.previous is not None
        hybrid = options.method == "hybrid"
        self.rules = dykstra.Rules(
            beta=float(options.beta),
            plain_cycles=PLAIN_CYCLES if hybrid and settings.start is None else 0,
            jumps=options.method != "dykstra",
            only_textbook_jumps=hybrid,
            by_distance=options.stop == "distance",
            tol=float(settings.tol),
            slack=float(settings.slack),
            noise=system.noise,
            ceiling=1e19 if settings.precision > 1e-10 else 1e150,
            budget=options.max_cycles,
            pause=options.max_cycles,
            review_period=period,
        )
        self.first = table(start.u), table(pack(start.increments))
        points = np.zeros(self.first[1].shape if rates else (len(z), 0))
        status = np.full(len(z), Status.NOT_FINITE.value, np.int64)
        x, iterate, increments = (self.first[i].copy() for i in (0, 0, 1))
        self.out = dykstra.Outputs(x, iterate, increments, points, status, np.zeros_like(status))

    def run(self, running: Tensor, pause: int) -> Ending:
        """Cycle these samples from the start, for at most `pause` cycles."""
        chosen, (starts, columns, values) = np.flatnonzero(array(running)), self.matrix

        def own(whole: ndarray) -> ndarray:
            return whole if len(whole) in (1, len(chosen)) else whole[chosen]

        if len(chosen):
            out = dykstra.Outputs._make(map(own, self.out))
            rates = self.rates and dykstra.Limits._make((*map(own, self.rates), *self.plan))
            given = map(own, (values, *self.bounds, table(self.system.problem.z), *self.first))
            cycles = min(pause, _USUAL_CYCLES)
            seconds = 4e-9 * (len(columns) + 2 * out.increments.shape[1]) * cycles
            shared = self.blocks, starts, columns, self.dense, self.rules._replace(pause=pause)
            tasks = math.ceil(len(chosen) / LANES)
            arguments = (*shared, *given, rates, out)
            threads.run(
                dykstra.project,
                tasks,
                seconds,
                *arguments,
                overrun=max(pause / cycles, threads.OVERRUN),
            )
            if self.rules.beta not in (0, 1):  # each visit was handed beta times its increment
                out.increments[out.status == Status.CONVERGED] /= self.rules.beta
            for whole, part in zip(self.out, out, strict=True):
                if whole is not part:
                    whole[chosen] = part
        return self._ending()

    def _ending(self) -> Ending:
        system, (x, u, increments, points, status, cycles) = (
            self.system,
            map(torch.from_numpy, self.out),
        )
        sizes, shape = self.blocks[:, cycle.SIZE].tolist(), system.problem.z.shape
        parts = [
            y.reshape(b.shape)
            for y, b in zip(increments.split(sizes, 1), system.blocks, strict=True)
        ]
        for block, y, (kind, slot, size, *_) in zip(system.blocks, parts, self.blocks, strict=True):
            if kind == cycle.RATES:  # the block finds its multipliers from its latest point
                block.nearest(points[:, slot : slot + size].reshape(shape) + y)
        lost = status == dykstra.LOST
        verdict = torch.where(cycles == 1, int(Status.NOT_FINITE), int(Status.MAX_CYCLES))
        return Ending(
            State(u.view(shape), parts), x.view(shape), verdict.where(lost, status), cycles, lost
        )


class _Rows(NamedTuple):
    """Of unit length, block by block."""

    maps: list[LinearMap]
    low: list[Tensor]
    high: list[Tensor]
    offsets: list[Tensor]


def _layout(system: System) -> tuple[ndarray, _Rows, list[LinearMap]]:
    """The table of blocks, the rows that judge them, and the planes' pseudo-inverses."""
    z, rows, inverses = system.problem.z, _Rows([], [], [], []), []
    blocks = np.zeros((len(system.blocks), cycle.FIELDS), np.int64)
    for fields, block, group in zip(blocks, system.blocks, system.groups, strict=True):
        kind = _kind(block, group)
        assert kind is not None
        fields[cycle.KIND], fields[cycle.SIZE] = kind, math.prod(block.shape[1:])
        if isinstance(block, BoxBlock):
            continue
        constraint = group[0].as_rows(z)
        if isinstance(block, AffineBlock):
            inverses.append(block.inverse)
            block = block.equations
        elif not isinstance(block, RowBlock):
            block = RowBlock(system.geometry, constraint)
        offset = None if constraint.offset is None else constraint.offset.abs() / block.lengths
        rows.maps.append(block.rows)
        for parts, tensor in zip(rows[1:], (block.lower, block.upper, offset), strict=True):
            parts.append(spread(tensor, z, 0.0, block.shape[1:]))
        fields[cycle.HEIGHT] = math.prod(block.shape[1:])
    sizes, heights = blocks[:, cycle.SIZE], blocks[:, cycle.HEIGHT]
    planes = heights * (blocks[:, cycle.KIND] == cycle.PLANE)
    blocks[:, cycle.SLOT] = sizes.cumsum(dtype=np.int64) - sizes
    blocks[:, cycle.ROW] = (heights.cumsum(dtype=np.int64) - heights) * (heights > 0)
    blocks[:, cycle.INVERSE] = heights.sum() + planes.cumsum(dtype=np.int64) - planes
    return blocks, rows, inverses


def _joined(parts: list[Tensor]) -> ndarray:
    count = max(map(len, parts), default=1)
    arrays = [np.broadcast_to(table(part), (count, part.shape[1])) for part in parts]
    return np.concatenate([np.empty((count, 0)), *arrays], 1).copy("C")


def _compressed(matrix: LinearMap) -> tuple[ndarray, ndarray, ndarray]:
    """Each row's start, and the columns and values row by row."""
    values = table(matrix.matrix)
    if matrix.indices is None:
        width = matrix.matrix.shape[-1]
        return (
            np.arange(matrix.height + 1, dtype=np.int64) * width,
            np.tile(np.arange(width, dtype=np.int64), matrix.height),
            values,
        )
    rows, columns = array(matrix.indices)
    order = np.argsort(rows, kind="stable")
    starts = np.searchsorted(rows[order], np.arange(matrix.height + 1, dtype=np.int64))
    return starts, columns[order], values.take(order, 1)
