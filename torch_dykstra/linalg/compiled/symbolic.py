"""The pattern of a sparse LDLᵀ factor, and what it costs, before any number is computed.

The elimination tree (Liu 1990) gives the length of each column in about the time that it takes to
read the matrix (Gilbert, Ng and Peyton 1994). So a factor that cannot fit is refused at once.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy import sparse

from ...jit import threads
from ...jit.compiler import compact, inline, kernel
from ...jit.pointers import Pointer, as_table, integers, new_arena, pointer_to, release
from ...jit.references import refer
from ...jit.tasks import stopped
from ...runtime.memory import spare_memory
from .minimum_degree import eliminate

BLOCK = 4
"""The columns of the corner that are updated at once, in registers."""
_SMALLEST_CORNER, _FULL = 16, 0.9
"""The corner is the last columns, if there are this many, and each is at least this full."""
_FEWEST_FOR_PANEL, _PANEL_GAIN = 4, 5
"""A column updates the corner through the panel, zeros and all, if it has more entries there than
the first, and fills enough of it: an entry of the panel is about the second times as quick."""
_ENTRY_BYTES = 16
"""A value and a 64-bit index, as another library's factor has them."""
_ORDERING_SECONDS, _LISTING_SECONDS = 5e-7, 1e-8
"""Roughly, for an entry of the matrix, and for one of the factor."""


class Symbolic(NamedTuple):
    """The pattern of L below its diagonal, by columns in the order of elimination.

    Whatever counts the entries of L is int64, and the rest is int32.
    """

    order: ndarray
    starts: ndarray
    rows: ndarray
    update_starts: ndarray
    updates: ndarray
    """For each column j, the earlier columns k that update it singly, and how far before the end
    of column k the entry L[j, k] lies."""
    depths: ndarray
    """How many of the columns before each one are copied to the panel, to update the corner."""
    corner: int
    size: int
    copies: int
    """How many factors fit in memory at once."""


class Cost(NamedTuple):
    entries: int
    """Of L, below its diagonal."""
    operations: float
    """Floating-point ones, for one factorisation."""


class _Tree(NamedTuple):
    """A matrix's graph, and its elimination tree. The last four go by the order of elimination."""

    starts: ndarray
    neighbours: ndarray
    size: int
    ranks: ndarray
    """The inverse of `order`."""
    order: ndarray
    parents: ndarray
    """The parent of a root is `size`."""
    counts: ndarray
    corner_counts: ndarray
    """The entries of each column of L, and those of them that lie in the corner's rows."""


def cost(rows: ndarray, columns: ndarray, size: int) -> Cost:
    """Of factorising a symmetric matrix with these entries, from either triangle or both.

    Raises MemoryError if the factor cannot fit.
    """
    counts = _elimination_tree(rows, columns, size)[0].counts
    entries = int(counts.sum())
    _check_fit(size, entries, _ENTRY_BYTES * entries)
    return Cost(entries, float(np.square(counts, dtype=np.float64).sum()))


def ordering(rows: ndarray, columns: ndarray, size: int) -> ndarray:
    """The order of elimination, for another library's factorisation."""
    return _elimination_tree(rows, columns, size)[0].order


def analyse(rows: ndarray, columns: ndarray, size: int) -> tuple[Symbolic, ndarray]:
    """The pattern for these off-diagonal entries, and the place of each in `Factor.values`.

    Raises MemoryError if the factor cannot fit.
    """
    tree, corner = _elimination_tree(rows, columns, size)
    in_panel = tree.corner_counts > max(_FEWEST_FOR_PANEL, (size - corner) / _PANEL_GAIN)
    in_panel[corner:] = True
    starts = _running_sums(tree.counts)
    depths = _running_sums(in_panel)
    entries = int(starts[-1])
    updates = entries - int(tree.corner_counts[in_panel].sum()) + BLOCK * (size - corner)
    factor_bytes = 8 * (entries + int(depths[-1]) * (size - corner))
    spare = _check_fit(size, entries, factor_bytes + 4 * entries + 8 * updates)
    symbolic = Symbolic(
        order=indices(tree.order),
        starts=starts,
        rows=np.empty(entries, np.int32),
        update_starts=np.zeros(size + 1, np.int64),
        updates=np.empty(2 * updates, np.int32),
        depths=indices(depths),
        corner=corner,
        size=size,
        copies=1 + int(spare // (factor_bytes + 1)),
    )
    first, second = tree.ranks[rows], tree.ranks[columns]
    wanted = np.stack([np.minimum(first, second), np.maximum(first, second)])
    places = np.empty(len(rows), np.int64)
    seconds = _LISTING_SECONDS * (entries + size + 1)
    threads.run(_list_entries, 1, seconds, tree, symbolic, wanted, places)
    return symbolic, places


def indices(array: ndarray) -> ndarray:
    return np.ascontiguousarray(array, np.int32)


def _running_sums(counts: ndarray) -> ndarray:
    return np.append(0, counts.cumsum(dtype=np.int64))


def _check_fit(size: int, entries: int, needed: int) -> float:
    """Returns the bytes that are left."""
    return spare_memory(
        needed,
        f"the sparse factor of a system of {size:,} equations has {entries:,} entries, and",
        "Rows that link unrelated variables fill it in. Use fewer such rows, or a method that "
        "needs no factor, such as method='accelerated'",
    )


def _elimination_tree(rows: ndarray, columns: ndarray, size: int) -> tuple[_Tree, int]:
    """With the first column of the corner."""
    off_diagonal = rows != columns
    half = sparse.csr_array((off_diagonal, (rows, columns)), (size, size))
    graph = half + half.T  # which drops the entries that are False
    arrays = np.zeros((5, size), np.int64)
    tree = _Tree(graph.indptr.astype(np.int64), indices(graph.indices), size, *arrays)
    corner = np.zeros(1, np.int64)
    threads.run(_grow, 1, _ORDERING_SECONDS * (graph.nnz + size + 1), tree, corner)
    return tree, int(corner[0])


@kernel
def _grow(queue: ndarray, given: _Tree, corner: ndarray) -> None:
    tree = refer(given)
    size = given.size
    arena = new_arena()
    scratch = as_table(integers(arena, 3 * (size + 1)), size + 1)
    eliminate(arena, tree.starts, tree.neighbours, size, tree.order, pointer_to(queue, 0))
    if not stopped(queue):
        _find_parents(tree, scratch[0])
        _postorder(tree, scratch[0], scratch[1], scratch[2])
        _count(tree, 0, tree.counts, scratch[0], scratch[1])
        corner[0] = _find_corner(tree)
        _count(tree, corner[0], tree.corner_counts, scratch[0], scratch[1])
    release(arena)


@inline
def _find_corner(tree: _Tree) -> int:
    first = tree.size
    while first > 0 and tree.counts[first - 1] >= _FULL * (tree.size - first):
        first -= 1
    return first if tree.size - first >= _SMALLEST_CORNER else tree.size


@compact
def _find_parents(tree: _Tree, ancestors: Pointer) -> None:
    size = tree.size
    for j in range(size):
        tree.ranks[tree.order[j]] = j
        tree.parents[j] = ancestors[j] = size
    for i in range(size):
        for p in range(tree.starts[tree.order[i]], tree.starts[tree.order[i] + 1]):
            j = tree.ranks[tree.neighbours[p]]
            while j < i:
                above = ancestors[j]
                ancestors[j] = i
                if above == size:
                    tree.parents[j] = i
                j = above


@compact
def _postorder(tree: _Tree, sizes: Pointer, ends: Pointer, places: Pointer) -> None:
    """Renumber, so that each subtree's columns are consecutive. The fill stays the same."""
    size = tree.size
    for j in range(size):
        sizes[j] = 1
    for j in range(size):
        sizes[tree.parents[j]] += sizes[j]
    ends[size] = places[size] = size
    for j in range(size - 1, -1, -1):
        places[j] = ends[j] = ends[tree.parents[j]] - 1
        ends[tree.parents[j]] -= sizes[j]
    parents = sizes
    for j in range(size):
        parents[places[j]] = places[tree.parents[j]]
        tree.ranks[tree.order[j]] = places[j]
    for j in range(size):
        tree.parents[j] = parents[j]
        tree.order[tree.ranks[j]] = j


@compact
def _count(tree: _Tree, first: int, counts: Pointer, sets: Pointer, latest: Pointer) -> None:
    """The entries of each column of L in the rows from `first` on.

    Row i of L is the union of the paths up to i from its entries in the matrix. Each path adds 1
    where it starts, and takes 1 away where it meets the path before. A count is a subtree's sum.
    """
    for j in range(tree.size):
        sets[j] = latest[j] = j
    for j in range(tree.size):
        for p in range(tree.starts[tree.order[j]], tree.starts[tree.order[j] + 1]):
            i = tree.ranks[tree.neighbours[p]]
            if i > j and i >= first:
                meeting = latest[i]
                latest[i] = j
                while sets[meeting] != meeting:
                    sets[meeting] = sets[sets[meeting]]
                    meeting = sets[meeting]
                counts[j] += 1
                counts[meeting] -= 1
        if tree.parents[j] < tree.size:
            sets[j] = tree.parents[j]
            counts[tree.parents[j]] += counts[j]


@kernel
def _list_entries(
    queue: ndarray, given: _Tree, pattern: Symbolic, wanted: ndarray, places: ndarray
) -> None:
    """Fill in the rows and the updates, and find the `wanted` columns and rows among them."""
    tree = refer(given)
    symbolic = refer(pattern)
    arena = new_arena()
    ends = integers(arena, tree.size)
    latest = integers(arena, tree.size)
    for i in range(tree.size):
        ends[i] = symbolic.starts[i]
        if not stopped(queue):
            _list_row(tree, symbolic, i, ends, latest)
    release(arena)
    for entry in range(len(places)):
        if stopped(queue):
            return
        places[entry] = _find_entry(symbolic, wanted[0, entry], wanted[1, entry])


@inline
def _find_entry(symbolic: Symbolic, column: int, row: int) -> int:
    """By bisection."""
    low, high = symbolic.starts[column], symbolic.starts[column + 1]
    while high - low > 1:
        middle = (low + high) >> 1
        if symbolic.rows[middle] <= row:
            low = middle
        else:
            high = middle
    return low


@inline
def _list_row(tree: _Tree, symbolic: Symbolic, i: int, ends: Pointer, latest: Pointer) -> None:
    """Add row i to the end of each column that has it."""
    u = symbolic.update_starts[i]
    depths = symbolic.depths
    # The panel brings the updates of its columns before this one.
    block = i - (i - symbolic.corner) % BLOCK if i >= symbolic.corner else 0
    for p in range(tree.starts[tree.order[i]], tree.starts[tree.order[i] + 1]):
        k = tree.ranks[tree.neighbours[p]]
        while k < i and latest[k] != i:
            latest[k] = symbolic.rows[ends[k]] = i
            if k >= block or depths[k + 1] == depths[k]:
                symbolic.updates[2 * u] = k
                symbolic.updates[2 * u + 1] = symbolic.starts[k + 1] - ends[k]
                u += 1
            ends[k] += 1
            k = tree.parents[k]
    symbolic.update_starts[i + 1] = u
