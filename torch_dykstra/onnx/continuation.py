"""Masked entries, by continuation: they start near the box, and are let out in stages.

If such an entry must leave its bound, multipliers of its size would round everything else away.
But on a polyhedron the answer soon stops moving as the entry recedes, and one more stage proves it.
A sample with no masked entry takes one stage.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..certificates.tolerances import DISTANT
from ..model.problem import Problem
from ..runtime.private_torch import onnx_takes_loops
from .arithmetic import Arithmetic
from .certificates import is_crossed
from .conjugate_gradients import Dual
from .loop import repeat
from .operations import anywhere, is_finite, largest, ratio, smallest
from .outcome import Outcome, status_of
from .polyhedron import Polyhedron

ALIKE = 1.001
"""Entries within this ratio have one mask, added to different values."""
GROWTH = 16
"""Of the reach: over the other entries at first, and then at each stage. It costs a digit."""


class Target(NamedTuple):
    """`z` is `anchor`, which is in the box, plus `signs` times `distances`."""

    z: Tensor
    anchor: Tensor
    signs: Tensor
    distances: Tensor


class Stage(NamedTuple):
    reach: Tensor
    """How far beyond the box an entry is let out."""
    x: Tensor
    """The answer at the last reach."""
    is_trial: Tensor
    """Whether this stage is to find out if `x` stays when the masked entries recede."""
    is_solved: Tensor
    is_empty: Tensor
    cycles: Tensor
    is_running: Tensor


def solve(problem: Problem, arithmetic: Arithmetic, max_cycles: int) -> Outcome:
    polyhedron = Polyhedron(problem.without_rates())
    dual = Dual(polyhedron, arithmetic)
    z = problem.z.flatten(-problem.axes)
    anchor = z.clamp(*polyhedron.box)
    target = Target(z, anchor, (z - anchor).sign(), (z - anchor).abs())
    has_nan_bound = anywhere(dual.bounds.lower.isnan() | dual.bounds.upper.isnan())
    is_spoilt = anywhere(~is_finite(z)) | has_nan_bound
    is_empty = anywhere(is_crossed(dual.bounds))

    def advance(*state: Tensor) -> tuple[Tensor, ...]:
        return (*_advanced(dual, target, Stage(*state), max_cycles),)

    def is_unfinished(*state: Tensor) -> Tensor:
        return Stage(*state).is_running.long().sum() > 0

    no = torch.zeros_like(is_empty)
    cycles = torch.zeros_like(is_empty, dtype=torch.int64)
    start = anchor.clone(), no, no.clone(), is_empty, cycles, ~(is_spoilt | is_empty)
    if onnx_takes_loops():
        first = _first_reach(polyhedron, target), *start
        end = Stage(*repeat(advance, is_unfinished, first, max_cycles))
    else:  # Unrolled, each stage would be as long as the whole budget.
        end = Stage(*advance(largest(target.distances), *start))
    status = status_of(~end.is_solved, end.is_empty, is_spoilt)
    return Outcome(end.x.reshape(problem.z.shape), status[..., 0], end.cycles[..., 0])


def _first_reach(polyhedron: Polyhedron, target: Target) -> Tensor:
    distances = target.distances
    values = polyhedron.A.apply(target.anchor)
    row_sizes = polyhedron.magnitudes.apply(torch.ones_like(distances))
    to_rows = ratio(values - values.clamp(*polyhedron.row_bounds), row_sizes)
    scale = largest(target.anchor.abs()).maximum(largest(to_rows.abs()))
    is_masked = distances > DISTANT * scale
    nearest = smallest(distances, is_masked)
    # A point that is merely distant has entries of many sizes, and gains nothing from stages.
    is_spread = anywhere((distances > ALIKE * nearest) & (distances / DISTANT < nearest))
    near = GROWTH * scale.maximum(largest(torch.where(is_masked, 0, distances)))
    return torch.where(is_spread, math.inf, near).minimum(largest(distances))


def _advanced(dual: Dual, target: Target, stage: Stage, max_cycles: int) -> Stage:
    reach, is_trial = stage.reach, stage.is_trial
    is_beyond = target.distances > reach
    outward = torch.where(is_beyond, reach * target.signs, 0)
    z = torch.where(is_beyond, target.anchor + outward, target.z)
    z = torch.where(is_trial, stage.x + outward, z)
    found = dual.project(z, torch.where(stage.is_running, max_cycles - stage.cycles, 0), max_cycles)
    is_accepted = found.residual < math.inf

    # An entry on its own bound may recede at will. The others must all be equally far, and their
    # direction must be a normal of the polyhedron, which any multiple of it then is too.
    is_lifted = is_beyond & (found.best != target.anchor)
    nearest = smallest(target.distances, is_beyond)
    is_level = ~anywhere(is_lifted & (target.distances > nearest))
    stays = ~anywhere((found.best - stage.x).abs() > dual.arithmetic.rounding * reach)
    is_solved = is_accepted & ((is_trial & stays) | ~(is_trial | anywhere(is_lifted)))
    return Stage(
        reach=torch.where(is_trial, GROWTH * reach, torch.where(is_level, reach, ALIKE * nearest)),
        x=torch.where(stage.is_running & ~is_trial, found.best, stage.x),
        is_trial=is_level & ~is_trial,
        is_solved=stage.is_solved | is_solved,
        is_empty=stage.is_empty | found.is_empty,
        cycles=stage.cycles + found.cycles,
        is_running=is_accepted & ~is_solved,
    )
