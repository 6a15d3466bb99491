"""The working set: independent constraints, with a Cholesky factor L of their Gram matrix.

Gram and Schmidt's process on the members' normals gives an orthonormal *direction* for each. Only
their products with every normal are stored, and L is a part of those. The factor changes by a row
at a time, so the Cholesky routine in `linalg/` would not serve.
"""

import math
from typing import NamedTuple

from numpy import ndarray

from ...jit.compiler import inline, step
from ...jit.pointers import Arena, Pointer, Table, floats, integers, new_table, pointer_to
from ...jit.vectors import LANES, WIDE, load, load_wide, store
from .normals import Normals, gram_row, padded

DEPENDENT = 1e-12
"""A normal depends on the members if its squared distance from their span is below this."""
_MOST_CACHED = 2**22
"""Entries of the Gram matrix for each thread, which is 32 MiB."""


class Sharing(NamedTuple):
    """What the samples of a batch have in common."""

    members: int
    """So many at the front are equalities in every sample. They never leave."""
    first: int
    """The constraints outside `first:last` are all such equalities, so updates skip them."""
    last: int
    has_cache: bool
    """Whether one matrix serves several samples."""


class WorkingSet(NamedTuple):
    normals: Normals
    shared: Sharing
    size: Pointer
    """One number: how many members there are."""
    members: Pointer
    products: Table
    """Row j: those of every normal with direction j. Row `size` is the candidate's."""
    factor: Table
    """L[j][i] = products[i][members[j]], with the reciprocal on the diagonal."""
    slots: int
    cache: Table
    """Rows of the Gram matrix, less the part that the shared members explain."""
    cached: Pointer
    """For each slot, 1 + the constraint whose row it has."""
    picks: Pointer
    """Scratch, as is `weights`."""
    weights: Pointer
    queue: Pointer


@step
def new_working_set(arena: Arena, normals: Normals, shared: Sharing, queue: ndarray) -> WorkingSet:
    constraints = normals.constraints
    most = min(constraints, normals.width) + 1
    slots = min(constraints, _MOST_CACHED // (constraints + 1) + 1) if shared.has_cache else 0
    return WorkingSet(
        normals=normals,
        shared=shared,
        size=integers(arena, 1),
        members=integers(arena, most),
        products=new_table(arena, most, padded(constraints)),
        factor=new_table(arena, most, padded(most)),
        slots=slots,
        cache=new_table(arena, slots, padded(constraints)),
        cached=integers(arena, slots),
        picks=integers(arena, most),
        weights=floats(arena, padded(most)),
        queue=pointer_to(queue, 0),
    )


@step
def propose(work: WorkingSet, p: int) -> float:
    """Make `p` the candidate. Returns its pivot, its squared distance from the members' span.

    The next row of `products` gets those with the part of its normal that is outside that span.
    The next row of `factor` gets its coordinates within it.
    """
    size = work.size[0]
    out = work.products[size]
    if work.slots:
        _orthogonalise(work, p, work.shared.members, size, _cached_gram_row(work, p), out)
    else:
        gram_row(work.normals, p, out)
        _orthogonalise(work, p, 0, size, out, out)
    return out[p] if size < work.normals.width else 0.0


@inline
def _cached_gram_row(work: WorkingSet, p: int) -> Pointer:
    slot = p if p < work.slots else p % work.slots
    row = work.cache[slot]
    if work.cached[slot] != p + 1:
        work.cached[slot] = p + 1
        gram_row(work.normals, p, row)
        _orthogonalise(work, p, 0, work.shared.members, row, row)
    return row


@step
def _orthogonalise(
    work: WorkingSet, p: int, first: int, last: int, given: Pointer, out: Pointer
) -> None:
    """Take from a row of the Gram matrix what these members explain, and note its coordinates."""
    products, picks, weights = work.products, work.picks, work.weights
    coordinates = work.factor[work.size[0]]
    count = 0
    for j in range(first, last):
        coordinate = coordinates[j] = weights[count] = products[j][p]
        picks[count] = j
        count += coordinate != 0
    for i in range(work.shared.first, work.shared.last, WIDE):
        rest = load_wide(given, i)
        for j in range(count):
            rest = rest - load_wide(products[picks[j]], i) * weights[j]
        store(out, i, rest)


@inline
def append(work: WorkingSet, p: int, pivot: float) -> None:
    """Make the candidate a member."""
    size = work.size[0]
    inverse = 1 / math.sqrt(pivot)
    row = work.products[size]
    for i in range(work.shared.first, work.shared.last, WIDE):
        store(row, i, load_wide(row, i) * inverse)
    work.members[size] = p
    work.factor[size][size] = inverse
    work.size[0] = size + 1


@inline
def admit(work: WorkingSet, p: int, least_pivot: float) -> bool:
    """Make `p` a member, if it is far enough from the members' span."""
    pivot = propose(work, p)
    if pivot > least_pivot:
        append(work, p, pivot)
    return pivot > least_pivot


@step
def remove(work: WorkingSet, place: int) -> None:
    """Take out a member, and restore the triangle by Givens rotations."""
    products, members = work.products, work.members
    work.size[0] -= 1
    for j in range(place, work.size[0]):
        p = members[j] = members[j + 1]
        upper, lower = products[j], products[j + 1]
        inverse = 1 / math.sqrt(upper[p] * upper[p] + lower[p] * lower[p])
        cosine, sine = upper[p] * inverse, lower[p] * inverse
        for i in range(work.shared.first, work.shared.last, LANES):
            a, b = load(upper, i), load(lower, i)
            store(upper, i, a * cosine + b * sine)
            store(lower, i, b * cosine - a * sine)
        row = work.factor[j]
        for i in range(work.shared.members, j):
            row[i] = products[i][p]
        row[j] = inverse


@step
def back_substitute(work: WorkingSet, given: Pointer, first: int, last: int, out: Pointer) -> None:
    """L⁻ᵀ given, for the diagonal block of these members."""
    rest, factor = work.weights, work.factor
    for i in range(first & -LANES, last, LANES):
        store(rest, i, load(given, i))
    for j in range(last - 1, first - 1, -1):
        row = factor[j]
        found = out[j] = rest[j] * row[j]
        for i in range(first & -LANES, j, LANES):
            store(rest, i, load(rest, i) - load(row, i) * found)
