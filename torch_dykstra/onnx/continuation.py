"""Masked entries, by continuation: they start near the box, and are let out in stages.

If such an entry must leave its bound, multipliers of its size would round everything else away.
But on a polyhedron the answer soon stops moving as the entry recedes, and one more stage proves it.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..model.problem import Problem
from ..runtime.private_torch import onnx_takes_loops
from .arithmetic import Arithmetic
from .conjugate_gradients import Dual
from .loop import repeat
from .outcome import Outcome, anywhere, status_of
from .rows import is_crossed

MASKED = 100
"""How far beyond the box, in units of the sample's scale. Nearer entries cost few digits."""
ALIKE = 1.001
"""Entries within this ratio have one mask, added to different values."""
GROWTH = 16
"""Of the reach: over the other entries at first, and then at each stage. It costs a digit."""


class Stage(NamedTuple):
    reach: Tensor
    """How far beyond the box an entry is let out."""
    x: Tensor
    """The answer at the last reach."""
    testing: Tensor
    """Whether this stage is to find out if `x` stays when the masked entries recede."""
    solved: Tensor
    empty: Tensor
    cycles: Tensor
    running: Tensor


def solve(problem: Problem, arithmetic: Arithmetic, max_cycles: int) -> Outcome:
    dual = Dual(problem.without_rates(), arithmetic)
    spoilt = anywhere(~dual.z.isfinite()) | anywhere(dual.lower.isnan() | dual.upper.isnan())
    empty = anywhere(is_crossed(dual.lower, dual.upper))
    anchor = dual.z.clamp(*dual.box)
    sizes, signs = (dual.z - anchor).abs(), (dual.z - anchor).sign()

    def advance(*state: Tensor) -> tuple[Tensor, ...]:
        reach, x, testing, solved, empty, cycles, running = state
        beyond = sizes > reach
        push = torch.where(beyond, reach * signs, 0)
        z = torch.where(testing, x + push, torch.where(beyond, anchor + push, dual.z))
        found = dual.project(z, torch.where(running, max_cycles - cycles, 0), max_cycles)
        accepted = found.miss < math.inf

        # An entry on its own bound may recede at will. The others must all be equally far, and
        # their push must be a normal of the polyhedron, which any multiple of it then is too.
        lifted, nearest = beyond & (found.best != anchor), _least(sizes, beyond)
        is_level = ~anywhere(lifted & (sizes > nearest))
        stays = ~anywhere((found.best - x).abs() > dual.rounding * reach)
        done = accepted & ((testing & stays) | ~(testing | anywhere(lifted)))
        reach = torch.where(testing, GROWTH * reach, torch.where(is_level, reach, ALIKE * nearest))
        x = torch.where(running & ~testing, found.best, x)
        verdicts = solved | done, empty | found.empty, cycles + found.cycles, accepted & ~done
        return reach, x, is_level & ~testing, *verdicts

    def is_unfinished(*state: Tensor) -> Tensor:
        return state[-1].long().sum() > 0

    no, cycles = torch.zeros_like(empty), torch.zeros_like(empty, dtype=torch.int64)
    start = anchor.clone(), no, no.clone(), empty, cycles, ~(spoilt | empty)
    if onnx_takes_loops():
        first = _first_reach(dual, anchor, sizes), *start
        end = Stage(*repeat(advance, is_unfinished, first, max_cycles))
    else:  # Unrolled, each stage would be as long as the whole budget.
        end = Stage(*advance(_largest(sizes), *start))
    status = status_of(~end.solved, end.empty, spoilt)
    return Outcome(end.x.reshape(problem.z.shape), status[..., 0], end.cycles[..., 0])


def _first_reach(dual: Dual, anchor: Tensor, sizes: Tensor) -> Tensor:
    scale = _largest(anchor).maximum(_largest(dual.distances(anchor)))
    masked = sizes > MASKED * scale
    nearest = _least(sizes, masked)
    # A point that is merely distant has entries of many sizes, and gains nothing from stages.
    is_distant = anywhere((sizes > ALIKE * nearest) & (sizes / MASKED < nearest))
    near = GROWTH * scale.maximum(_largest(torch.where(masked, 0, sizes)))
    return torch.where(is_distant, math.inf, near).minimum(_largest(sizes))


def _least(sizes: Tensor, chosen: Tensor) -> Tensor:
    return torch.where(chosen, sizes, math.inf).amin(-1, keepdim=True)


def _largest(values: Tensor) -> Tensor:
    return values.abs().amax(-1, keepdim=True)
