"""One sample's data and iterate, and the small changes that every step makes to them."""

from typing import NamedTuple

import numpy as np

from ...jit.compiler import inline, step
from ...jit.pointers import Arena, Pointer, new_table
from ...jit.vectors import WIDE, load_wide, store
from .normals import padded


class State(NamedTuple):
    # For each variable.
    z: Pointer
    x: Pointer
    """It stays as it is during a round, and catches up with `change` at the end."""
    reaction: Pointer
    """Nᵀy."""
    reaction_terms: Pointer
    # For each constraint. Those of the box have their places even if there is none.
    low: Pointer
    high: Pointer
    activity: Pointer
    """1 for a member at its upper bound, -1 at its lower, and 0 for any other constraint."""
    multipliers: Pointer
    change: Pointer
    """Of the multipliers, in this round."""
    values: Pointer
    """N x, at the point that the multipliers imply."""
    terms: Pointer
    allowance: Pointer
    """The violation from which a constraint may be chosen. It is infinite for a member."""
    initial_terms: Pointer
    """In the adjoint, the terms at the gradient. They excuse a residual too, since v may be 0."""
    # For each member.
    rates: Pointer
    """How fast its multiplier falls as the candidate's rises: the paper's r."""
    travel: Pointer
    """How far x went along its direction to make it tight."""
    # One number.
    longest_step: Pointer
    """In this round. The rounding of `values` is in proportion to it."""


@step
def new_state(arena: Arena, height: int, width: int) -> State:
    length = padded(height + width) + WIDE
    vectors = new_table(arena, 16, length)
    state = State(
        z=vectors[0],
        x=vectors[1],
        reaction=vectors[2],
        reaction_terms=vectors[3],
        low=vectors[4],
        high=vectors[5],
        activity=vectors[6],
        multipliers=vectors[7],
        change=vectors[8],
        values=vectors[9],
        terms=vectors[10],
        allowance=vectors[11],
        initial_terms=vectors[12],
        rates=vectors[13],
        travel=vectors[14],
        longest_step=vectors[15],
    )
    for p in range(length):
        state.low[p], state.high[p] = -np.inf, np.inf
    return state


@inline
def active_bound(state: State, p: int) -> float:
    return state.high[p] if state.activity[p] > 0 else state.low[p]


@inline
def activate(state: State, p: int) -> None:
    """At the bound that it violates."""
    state.activity[p] = 1.0 if state.values[p] > state.high[p] else -1.0
    state.allowance[p] = np.inf


@inline
def add_to_multiplier(state: State, p: int, amount: float) -> None:
    state.multipliers[p] += amount
    state.change[p] += amount


@inline
def move(state: State, products: Pointer, length: float, first: int, last: int) -> None:
    """Update these `values` for a move of x against a direction, given its products."""
    values = state.values
    for i in range(first, last, WIDE):
        store(values, i, load_wide(values, i) - load_wide(products, i) * length)
    if abs(length) > state.longest_step[0]:
        state.longest_step[0] = abs(length)
