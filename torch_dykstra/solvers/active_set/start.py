"""A sample's first working set, and its first point."""

import numpy as np
from numpy import ndarray

from ...certificates.tolerances import DISTANT
from ...jit.compiler import inline
from ...jit.pointers import Pointer
from ...jit.tasks import stopped
from .normals import Normals, multiply_transposed
from .state import State, active_bound
from .working_set import DEPENDENT, WorkingSet, admit


@inline
def begin(work: WorkingSet, state: State, guess: Pointer, is_shared: ndarray) -> bool:
    """`guess` has the rows' multipliers, or zeros. Returns whether every multiplier starts at 0."""
    normals = work.normals
    is_warm = False
    for p in range(normals.height):
        is_warm |= guess[p] != 0
    if is_warm:
        _activate_guess(normals, state, guess)
    else:
        _activate_distant_bounds(normals, state)
    _admit_active(work, state, is_shared)
    return _put_on_bounds(normals, state) == 0


@inline
def _activate_guess(normals: Normals, state: State, guess: Pointer) -> None:
    """Its rows, and the bounds that z - Aᵀy violates."""
    for p in range(normals.constraints):
        y = state.change[p] = guess[p] / normals.scales[p] if p < normals.height else 0.0
        if y != 0 and abs(state.high[p] if y > 0 else state.low[p]) < np.inf:
            state.activity[p] = 1 if y > 0 else -1
    multiply_transposed(normals, state.change, state.reaction, False)
    for p in range(normals.height, normals.constraints):
        j = p - normals.height
        _activate_if_beyond(state, p, state.z[j] - state.reaction[j], 0.0)


@inline
def _activate_distant_bounds(normals: Normals, state: State) -> None:
    """A step as long as a mask would round away all the other entries."""
    size = 0.0
    for p in range(normals.height, normals.constraints):
        size = max(size, abs(min(max(state.z[p - normals.height], state.low[p]), state.high[p])))
    for p in range(normals.height, normals.constraints):
        _activate_if_beyond(state, p, state.z[p - normals.height], DISTANT * size)


@inline
def _activate_if_beyond(state: State, p: int, value: float, margin: float) -> None:
    if value > state.high[p] + margin:
        state.activity[p] = 1
    elif value < state.low[p] - margin:
        state.activity[p] = -1


@inline
def _admit_active(work: WorkingSet, state: State, is_shared: ndarray) -> None:
    """Make members of the active constraints. One that depends on those before it is let go."""
    work.size[0] = work.shared.members
    activity, members = state.activity, work.members
    for p in range(len(is_shared)):
        activity[p] *= not is_shared[p]
    for p in range(work.normals.constraints):
        if activity[p] != 0 and (stopped(work.queue) or not admit(work, p, DEPENDENT)):
            activity[p] = 0
    for place in range(work.shared.members):
        activity[members[place]] = 1


@inline
def _put_on_bounds(normals: Normals, state: State) -> int:
    """Move each entry whose bound is a member onto it. Returns how many there are."""
    count = 0
    for p in range(normals.height, normals.constraints):
        if state.activity[p] != 0:
            j = p - normals.height
            state.x[j] = active_bound(state, p)
            state.multipliers[p] = state.z[j] - state.x[j]
            count += 1
    return count
