"""Rounds of the active-set method, until the answer passes the acceptance test.

Each round solves for a correction to x, and then evaluates the rows themselves. So whatever a large
move loses to rounding, the next round regains. Most samples need one.
"""

import numpy as np

from ...certificates.compiled import aim, is_credible, is_noise, is_stationary, meets, row_holds
from ...jit.compiler import inline
from ...jit.tasks import stopped
from ...jit.vectors import (
    LANES,
    WIDE,
    any_of,
    clip,
    load,
    load_wide,
    minimum,
    splat,
    splat_wide,
    store,
    total,
    where,
)
from .goldfarb_idnani import GAVE_UP, NONE, choose_violated, iterate
from .normals import Normals, evaluate, multiply_transposed, padded
from .state import State, activate, active_bound, add_to_multiplier, move
from .thresholds import NEGLIGIBLE, NOISE_MARGIN
from .working_set import WorkingSet, admit, back_substitute

_MOST_ROUNDS = 24
"""Each regains nearly 16 digits, and z may be 308 digits away."""
_PROGRESS = 1e-3
"""A round has stalled unless its longest step is below this part of the last round's."""
_MOST_STALLS = 4
"""A degenerate vertex can take a few rounds to settle."""
_SAFE_PIVOT = 0.1
"""A normal that is so far from the members' span seldom turns one of their multipliers."""
_TIGHT = NEGLIGIBLE / 4
"""A member that is within this part of its terms from its bound is not moved."""


@inline
def _most_additions(constraints: int) -> int:
    """Far more than a solve takes, unless rounding has made it cycle."""
    return 10 * constraints + 50


@inline
def solve(work: WorkingSet, state: State, is_from_zero: bool, is_adjoint: bool, tol: float) -> int:
    """Returns how many constraints were added, or GAVE_UP if the answer is not accepted.

    `is_from_zero` says that every multiplier starts at 0.
    """
    normals = work.normals
    evaluate(normals, state.x, state.low, state.high, state.values, state.terms)
    if is_adjoint:
        for p in range(0, normals.constraints, LANES):
            store(state.initial_terms, p, load(state.terms, p))
    added = stalls = 0
    last_step = np.inf
    for turn in range(_MOST_ROUNDS):
        _begin_round(normals, state)
        _crash_start(work, state)
        more = iterate(work, state, _most_additions(normals.constraints) - added)
        if more == GAVE_UP:
            break
        added += more
        _update_shared_multipliers(work, state)

        stalls += state.longest_step[0] >= _PROGRESS * last_step
        last_step = state.longest_step[0]
        level = tol if stalls else aim(tol)
        _move_point(normals, state, is_from_zero and turn == 0)
        is_in_box = _settle_point(normals, state, level)
        evaluate(normals, state.x, state.low, state.high, state.values, state.terms)
        if is_in_box and _constraints_hold(normals, state, level):
            return added if _multipliers_are_credible(normals, state) else GAVE_UP
        if stalls > _MOST_STALLS:
            break
    return GAVE_UP


@inline
def _begin_round(normals: Normals, state: State) -> None:
    state.longest_step[0] = 0.0
    for p in range(0, padded(normals.constraints), LANES):
        value, terms = load(state.values, p), load(state.terms, p)
        activity = load(state.activity, p)
        # A large row's rounding must not count as a step, or it would hide the small rows.
        bound = where(activity > 0, load(state.high, p), load(state.low, p))
        store(state.values, p, where(meets(value, bound, terms, _TIGHT), bound, value))
        store(state.allowance, p, where(activity != 0, np.inf, NEGLIGIBLE * terms))
        store(state.change, p, 0)


@inline
def _crash_start(work: WorkingSet, state: State) -> None:
    """Make the members tight, and add violated constraints without watching the multipliers.

    That is mostly right, and needs one back substitution in place of one for each.
    """
    for place in range(work.size[0]):
        _tighten(work, state, place)
    while not stopped(work.queue):
        p = choose_violated(work, state)
        if p == NONE or not admit(work, p, _SAFE_PIVOT):
            break
        activate(state, p)
        _tighten(work, state, work.size[0] - 1)
    _pay_for_travel(work, state, work.shared.members, work.size[0])


@inline
def _tighten(work: WorkingSet, state: State, place: int) -> None:
    """Move along a member's direction, which leaves the members before it as they are."""
    p = work.members[place]
    length = (state.values[p] - active_bound(state, p)) * work.factor[place][place]
    state.travel[place] = length
    if place < work.shared.members:
        move(state, work.products[place], length, 0, work.normals.constraints)
    else:
        move(state, work.products[place], length, work.shared.first, work.shared.last)


@inline
def _pay_for_travel(work: WorkingSet, state: State, first: int, last: int) -> None:
    """Change these members' multipliers by L⁻ᵀ travel."""
    back_substitute(work, state.travel, first, last, state.rates)
    for place in range(first, last):
        add_to_multiplier(state, work.members[place], state.rates[place])


@inline
def _update_shared_multipliers(work: WorkingSet, state: State) -> None:
    """The shared members never leave, so their multipliers can wait until the round's end."""
    for place in range(work.shared.members):
        products = work.products[place]
        by_others = splat_wide(0)
        for i in range(work.shared.first, work.shared.last, WIDE):
            by_others = by_others + load_wide(products, i) * load_wide(state.change, i)
        state.travel[place] -= total(by_others)
    _pay_for_travel(work, state, 0, work.shared.members)


@inline
def _move_point(normals: Normals, state: State, is_whole_change: bool) -> None:
    """Move x by the multipliers' change, and compute Nᵀy with its terms.

    If that change is the whole of y, its product serves for both: |Nᵀy| is at most |N|ᵀ|y|, so the
    test is only the stricter.
    """
    multiply_transposed(normals, state.change, state.reaction, False)
    for j in range(0, normals.width, LANES):
        reaction = load(state.reaction, j)
        store(state.x, j, load(state.x, j) - reaction)
        store(state.reaction_terms, j, abs(reaction))
    if not is_whole_change:
        multiply_transposed(normals, state.multipliers, state.reaction, False)
        multiply_transposed(normals, state.multipliers, state.reaction_terms, True)


@inline
def _settle_point(normals: Normals, state: State, tol: float) -> bool:
    """Put x in its box, and then make it pass the stationarity test. Returns whether it stayed in.

    Where it would fail, a free entry takes up the residual, or else its bound's multiplier does.
    """
    is_in_box = True
    for j in range(0, normals.width, LANES):
        p = normals.height + j
        z, x = load(state.z, j), load(state.x, j)
        low, high = load(state.low, p), load(state.high, p)
        activity = load(state.activity, p)
        terms = abs(z) + load(state.reaction_terms, j)
        x = where(is_noise(NOISE_MARGIN * x, minimum(terms, state.longest_step[0])), 0, x)
        x = where(activity > 0, high, where(activity < 0, low, clip(x, low, high)))

        stationary = z - load(state.reaction, j)
        fails = ~is_stationary(x - stationary, x, terms, tol)
        correction = where(fails & (activity != 0), stationary - x, 0)
        store(state.multipliers, p, load(state.multipliers, p) + correction)
        x = where(fails & (activity == 0), stationary, x)
        store(state.x, j, x)
        is_in_box &= not any_of(~((low <= x) & (x <= high)))
    return is_in_box


@inline
def _constraints_hold(normals: Normals, state: State, tol: float) -> bool:
    failures = splat(state.x, 0)
    for p in range(0, normals.constraints, LANES):
        low, high = load(state.low, p), load(state.high, p)
        terms = load(state.terms, p) + load(state.initial_terms, p)
        holds = row_holds(load(state.values, p), low, high, load(state.multipliers, p), terms, tol)
        failures = failures + where(holds, 0, 1)
    return total(failures) == 0


@inline
def _multipliers_are_credible(normals: Normals, state: State) -> bool:
    sizes = splat(state.x, 0)
    for j in range(0, normals.width, LANES):
        sizes = sizes + abs(load(state.x, j)) + abs(load(state.z, j))
    size = total(sizes)
    are_credible = True
    for p in range(normals.height):
        are_credible &= is_credible(state.multipliers[p], size)
    return are_credible
