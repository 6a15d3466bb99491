"""Dense rows and a box: the projection of a batch, and its derivative.

A sample that the active-set method cannot vouch for is left to a sturdier one.
"""

import numpy as np
from numpy import ndarray

from ...status import Status
from .goldfarb_idnani import (
    EPS,
    State,
    finish,
    magnitude,
    miss_of,
    new_state,
    place_at,
    solve,
    start,
)
from .jit import inline, kernel, own, step
from .tasks import claim
from .tiles import AT_LOWER, AT_UPPER
from .working_set import (
    Basis,
    admit,
    combine,
    new_basis,
    take_matrix,
)


@kernel
def project(
    queue: ndarray,
    z: ndarray,
    matrix: ndarray,
    row_lower: ndarray,
    row_upper: ndarray,
    lower: ndarray,
    upper: ndarray,
    common: ndarray,
    accuracy: float,
    x: ndarray,
    multipliers: ndarray,
    sides: ndarray,
    codes: ndarray,
    status: ndarray,
    cycles: ndarray,
) -> None:
    """`multipliers` holds a guess on entry. A bound with one column holds for every column.

    `common` marks the rows of a shared matrix that are equalities in every sample.
    """
    _, height, width = matrix.shape
    boxed = lower.shape[1] > 0
    basis = new_basis(height, width, boxed, len(matrix) == 1 < len(sides))
    state = new_state(basis)
    shared = _share(basis, state, matrix, common)
    for b in claim(queue):
        if len(matrix) > 1:
            take_matrix(basis, matrix[b])
        low, high = own(lower, b), own(upper, b)
        sound = _pose(basis, state, height, own(row_lower, b), own(row_upper, b), low, high, common)
        _guess(basis, state, z[b], multipliers[b])
        size, taken = solve(basis, state, z[b], shared, accuracy, queue) if sound else (-1, 0)
        status[b] = Status.MAX_CYCLES if size < 0 else Status.CONVERGED
        cycles[b] = 1 + taken // (len(basis.rows) + 1)
        _report(basis, state, size, z[b], x[b], multipliers[b], sides[b], codes[b])


@step
def _share(basis: Basis, state: State, matrix: ndarray, common: ndarray) -> int:
    """Factorise, once, the rows that every sample holds."""
    if len(matrix) > 1:
        return 0
    take_matrix(basis, matrix[0])
    for p in range(len(common)):
        state.wanted[p] = common[p]
    return admit(basis, state.wanted, -1, 0)


@inline
def _pose(
    basis: Basis,
    state: State,
    height: int,
    row_lower: ndarray,
    row_upper: ndarray,
    lower: ndarray,
    upper: ndarray,
    common: ndarray,
) -> bool:
    sound = True
    for p in range(len(basis.rows)):
        if p < height:
            low, high = own(row_lower, p) * basis.scales[p], own(row_upper, p) * basis.scales[p]
        else:
            low, high = own(lower, p - height), own(upper, p - height)
        sound &= low <= high and low < np.inf and high > -np.inf
        state.low[p], state.high[p], state.sides[p] = low, high, low == high
        state.wanted[p] = low == high and not (p < len(common) and common[p])
    return sound


@inline
def _guess(basis: Basis, state: State, z: ndarray, multipliers: ndarray) -> None:
    """Ask for the rows that a warm start held, and the bounds that those rows then press on."""
    height, warm = len(multipliers), False
    for p in range(height):
        warm |= multipliers[p] != 0
    if not warm:
        return
    place_at(state, z)
    for p in range(height):
        basis.weights[p] = multipliers[p] / basis.scales[p]
    combine(state.x, state.x, -1.0, basis.weights, basis.rows, basis.order, 0, height)
    for p in range(len(basis.rows)):
        low, high = state.low[p], state.high[p]
        if p < height:
            side = (multipliers[p] > 0 and high < np.inf) - (multipliers[p] < 0 and low > -np.inf)
        else:
            side = (state.x[p - height] > high) - (state.x[p - height] < low)
        if side != 0 and low != high:
            state.sides[p], state.wanted[p] = side, True


@inline
def _report(
    basis: Basis,
    state: State,
    size: int,
    z: ndarray,
    x: ndarray,
    multipliers: ndarray,
    sides: ndarray,
    codes: ndarray,
) -> None:
    height = len(sides)
    for p in range(height):
        multipliers[p] = 0
        sides[p] = 1 if state.low[p] == state.high[p] else state.sides[p]
    for j in range(size):
        p = basis.members[j]
        if p < height and state.low[p] == state.high[p]:
            sides[p] = -1 if state.held[j] < 0 else 1
            multipliers[p] = state.held[j] * basis.scales[p]
        elif p < height:
            multipliers[p] = max(state.held[j] * sides[p], 0.0) * sides[p] * basis.scales[p]
    for j in range(len(x)):
        x[j], codes[j] = state.x[j], 0
    for j in range(len(basis.rows) - height):
        side, low, high = state.sides[height + j], state.low[height + j], state.high[height + j]
        if low == high:
            side = 1.0 if z[j] > high else -1.0
        x[j] = high if side > 0 else low if side < 0 else min(max(x[j], low), high)
        codes[j] = AT_UPPER if side > 0 else AT_LOWER if side < 0 else 0


@kernel
def adjoint(
    queue: ndarray,
    gradient: ndarray,
    targets: ndarray,
    matrix: ndarray,
    sides: ndarray,
    codes: ndarray,
    boxed: bool,
    common: ndarray,
    accuracy: float,
    v: ndarray,
    mu: ndarray,
    unsolved: ndarray,
) -> None:
    """The same projection, with the active constraints as equalities and the rest left out."""
    _, height, width = matrix.shape
    basis = new_basis(height, width, boxed, len(matrix) == 1 < len(sides))
    state = new_state(basis)
    shared = _share(basis, state, matrix, common)
    for b in claim(queue):
        if len(matrix) > 1:
            take_matrix(basis, matrix[b])
        face = (own(targets, b), sides[b], codes[b], common)
        unsolved[b] = not _split(basis, state, gradient[b], *face, shared, accuracy, v[b], mu[b])


@step
def _split(
    basis: Basis,
    state: State,
    gradient: ndarray,
    targets: ndarray,
    sides: ndarray,
    codes: ndarray,
    common: ndarray,
    shared: int,
    accuracy: float,
    v: ndarray,
    mu: ndarray,
) -> bool:
    height, count = len(sides), len(basis.rows)
    for p in range(count):
        active = (sides[p] if p < height else codes[p - height]) != 0
        state.high[p] = own(targets, p) * basis.scales[p] if active and p < height else 0.0
        state.sides[p], state.wanted[p] = active, active and not (p < len(common) and common[p])
    size = admit(basis, state.wanted, shared, shared)
    extent = start(basis, state, gradient, size) + magnitude(state.high)
    finish(basis, state, gradient, size, 16 * EPS * np.sqrt(len(v)) * extent)
    sound = True
    for p in range(count):
        sound &= state.sides[p] == 0 or abs(miss_of(state, p)) <= accuracy * extent
    for j in range(len(v)):
        v[j] = state.x[j] if codes[j] == 0 else 0.0
    for p in range(height):
        mu[p] = 0
    for j in range(size):
        if basis.members[j] < height:
            mu[basis.members[j]] = state.held[j] * basis.scales[basis.members[j]]
    return sound
