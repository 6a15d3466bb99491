"""From the loop's blocks and state to the kernel's arrays, and back."""

import math
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ....jit import threads
from ....jit.door import check_indices
from ....jit.vectors import LANES
from ....linalg.maps import LinearMap
from ....linalg.samples import pack
from ....model.problem import Constraint, Problem, Rates
from ....model.solution import Settings
from ....model.standard_form import spread, stack_matrices
from ....options import Options
from ....runtime.backends import uses_kernels
from ....runtime.storage import array
from ....status import Status
from ...arrays import table
from ..blocks import AffineBlock, Block, BoxBlock, RowBlock
from ..request import Request
from ..system import State, System
from ..thresholds import PLAIN_CYCLES, ceiling_for
from . import kernel, layout

_METHODS = ("dykstra", "fast_forward", "hybrid")
_KINDS = {BoxBlock: layout.BOX, RowBlock: layout.ROWS, AffineBlock: layout.PLANE}
_USUAL_CYCLES = 1000
"""Of a long run, for the estimate of its time."""

_Arrays = TypeVar("_Arrays", kernel.Inputs, kernel.RateLimit, kernel.Outputs)


class Ending(NamedTuple):
    state: State
    """A converged sample's increments are the normals that passed the acceptance test."""
    x: Tensor
    status: Tensor
    cycles: Tensor
    diverged: Tensor


def applies(system: System, request: Request) -> bool:
    problem, options = system.problem, request.options
    if options.method not in _METHODS or options.order or options.gradient == "unrolled":
        return False
    if request.wants_history or not problem.plain or len(problem.bounds) > 1:
        return False
    return uses_kernels(problem.z) and None not in map(_kind, system.blocks, system.members)


class Launch:
    """The kernel's arguments, and its outputs so far."""

    def __init__(self, system: System, options: Options, settings: Settings, start: State) -> None:
        self.system = system
        self.parameters = _parameters(system, options, settings)
        problem = system.problem
        z = problem.z
        rows = [
            _unit_rows(system, *each) for each in zip(system.blocks, system.members, strict=True)
        ]
        matrix = _matrix(system, rows)
        starts, columns, values = _compressed(matrix)
        check_indices(columns, z.shape[1:].numel(), "column")
        blocks = _block_table(system, rows)
        self.structure = kernel.Structure(blocks, starts, columns, matrix.indices is None)

        present = [each for each in rows if each is not None]
        box = problem.box()
        self.inputs = kernel.Inputs(
            values=values,
            low=_joined([each.low for each in present]),
            high=_joined([each.high for each in present]),
            offsets=_joined([each.offsets for each in present]),
            lower=table(spread(box.lower, z, -math.inf)),
            upper=table(spread(box.upper, z, math.inf)),
            z=table(z),
            x=table(start.u),
            increments=table(pack(start.increments)),
        )
        self.limit = _rate_limit(problem)
        self.out = kernel.Outputs(
            x=self.inputs.x.copy(),
            iterate=self.inputs.x.copy(),
            increments=self.inputs.increments.copy(),
            points=np.zeros(self.inputs.increments.shape if self.limit else (len(z), 0)),
            endings=np.full(len(z), kernel.UNSTARTED, np.int64),
            cycles=np.zeros(len(z), np.int64),
        )

    def run(self, running: ndarray, pause: int) -> None:
        """Cycle these samples from the start, for at most `pause` cycles."""
        chosen = np.flatnonzero(running)
        if not len(chosen):
            return
        inputs, limit, out = self.inputs, self.limit, self.out
        if len(chosen) < len(running):
            inputs = _selected(inputs, chosen)
            limit = limit and _selected(limit, chosen)
            out = _selected(out, chosen)
        usual_cycles = min(pause, _USUAL_CYCLES)
        threads.run(
            kernel.project,
            math.ceil(len(chosen) / LANES),
            self._seconds_per_cycle() * usual_cycles,
            self.structure,
            self.parameters._replace(pause=pause),
            inputs,
            limit,
            out,
            overrun=max(pause / usual_cycles, threads.OVERRUN),
        )
        if self.parameters.beta != 1:  # Each visit was handed beta times its increment.
            out.increments[out.endings == kernel.ACCEPTED] /= self.parameters.beta
        if out is not self.out:
            for whole, part in zip(self.out, out, strict=True):
                whole[chosen] = part

    def paused(self) -> ndarray:
        return self.out.endings == kernel.PAUSED

    def _seconds_per_cycle(self) -> float:
        return 4e-9 * (len(self.structure.columns) + 2 * self.inputs.increments.shape[1])

    def ending(self) -> Ending:
        shape = self.system.problem.z.shape
        x, u, slots, points = map(torch.from_numpy, self.out[:4])
        increments = []
        for block, fields in zip(self.system.blocks, self.structure.blocks.tolist(), strict=True):
            own = slice(fields[layout.SLOT], fields[layout.SLOT] + fields[layout.SIZE])
            increments.append(slots[:, own].reshape(block.shape))
            if fields[layout.KIND] == layout.RATES:  # It finds its multipliers at its latest point.
                block.nearest(points[:, own].reshape(shape) + increments[-1])

        endings, cycles = self.out.endings, self.out.cycles
        diverged = endings == kernel.DIVERGED
        status = np.full_like(endings, Status.MAX_CYCLES.value)
        status[endings == kernel.ACCEPTED] = Status.CONVERGED.value
        # NaN in a set reaches the iterate in the first cycle.
        status[(endings == kernel.UNSTARTED) | (diverged & (cycles == 1))] = Status.NOT_FINITE.value
        per_sample = map(torch.from_numpy, (status, cycles, diverged))
        return Ending(State(u.view(shape), increments), x.view(shape), *per_sample)


def _selected(arrays: _Arrays, samples: ndarray) -> _Arrays:
    """Arrays that every sample shares, and plain numbers, stay as they are."""
    fields: list[Any] = [
        each[samples] if isinstance(each, ndarray) and len(each) > 1 else each for each in arrays
    ]
    return type(arrays)(*fields)


def _parameters(system: System, options: Options, settings: Settings) -> layout.Parameters:
    is_hybrid = options.method == "hybrid"
    return layout.Parameters(
        beta=float(options.beta),
        plain_cycles=PLAIN_CYCLES if is_hybrid and settings.start is None else 0,
        crosses_stalls=options.method != "dykstra",
        is_hybrid=is_hybrid,
        stops_by_distance=options.stop == "distance",
        tol=float(settings.tol),
        slack=float(settings.slack),
        noise=system.noise,
        ceiling=ceiling_for(settings.precision),
        budget=options.max_cycles,
        pause=options.max_cycles,
    )


def _rate_limit(problem: Problem) -> kernel.RateLimit | None:
    if problem.rates is None:
        return None
    z = problem.z
    rise, fall, previous = problem.rates
    one_step = z.shape[1:-2] + z.shape[-1:]
    return kernel.RateLimit(
        rise=table(spread(rise, z)),
        fall=table(spread(fall, z)),
        previous=table(spread(previous, z, 0.0, one_step)),
        steps=z.shape[-2],
        width=z.shape[-1],
        has_previous=previous is not None,
    )


def _kind(block: Block, members: list[Constraint]) -> int | None:
    is_rates = len(members) == 1 and type(members[0].set) is Rates
    return layout.RATES if is_rates else _KINDS.get(type(block))


class _Rows(NamedTuple):
    """Of unit length, over the flat sample."""

    map: LinearMap
    low: Tensor
    high: Tensor
    offsets: Tensor


def _unit_rows(system: System, block: Block, members: list[Constraint]) -> _Rows | None:
    """The rows by which a block is judged. A box has none."""
    if isinstance(block, BoxBlock):
        return None
    z = system.problem.z
    constraint = members[0].as_rows(z)
    if isinstance(block, AffineBlock):
        block = block.equations
    elif not isinstance(block, RowBlock):
        block = RowBlock(system.geometry, constraint)
    offsets = None if constraint.offset is None else constraint.offset.abs() / block.lengths
    flat = [spread(each, z, 0.0, block.shape[1:]) for each in (block.lower, block.upper, offsets)]
    return _Rows(block.rows, *flat)


def _matrix(system: System, rows: list[_Rows | None]) -> LinearMap:
    """Every block's rows, and then the planes' pseudo-inverses."""
    inverses = [block.inverse for block in system.blocks if isinstance(block, AffineBlock)]
    return stack_matrices(system.problem, [*[each.map for each in rows if each], *inverses])


def _block_table(system: System, rows: list[_Rows | None]) -> ndarray:
    heights = [0 if each is None else each.low.shape[1] for each in rows]
    fields = np.zeros((len(rows), layout.FIELDS), np.int64)
    slot = row = 0
    inverse = sum(heights)
    for i, (block, height) in enumerate(zip(system.blocks, heights, strict=True)):
        kind = _kind(block, system.members[i])
        assert kind is not None
        size = math.prod(block.shape[1:])
        # A box has no rows. Its `ROW` indexes `Sets.lower` and `Sets.upper` instead, from 0.
        fields[i] = kind, slot, size, row if height else 0, height, inverse
        slot += size
        row += height
        inverse += height if kind == layout.PLANE else 0
    return fields


def _joined(parts: list[Tensor]) -> ndarray:
    count = max(map(len, parts), default=1)
    arrays = [np.broadcast_to(table(part), (count, part.shape[1])) for part in parts]
    return np.concatenate([np.empty((count, 0)), *arrays], 1).copy("C")


def _compressed(matrix: LinearMap) -> tuple[ndarray, ndarray, ndarray]:
    """Each row's start, and the columns and values row by row."""
    values = table(matrix.matrix)
    row_numbers = np.arange(matrix.height + 1, dtype=np.int64)
    if matrix.indices is None:
        width = matrix.matrix.shape[-1]
        return row_numbers * width, np.tile(np.arange(width, dtype=np.int64), matrix.height), values
    rows, columns = array(matrix.indices)
    order = np.argsort(rows, kind="stable")
    return np.searchsorted(rows[order], row_numbers), columns[order], values.take(order, 1)
