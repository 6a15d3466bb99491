"""The approximate minimum degree ordering (Amestoy, Davis and Duff 1996).

Eliminating a variable joins its neighbours in a clique. The quotient graph keeps that clique as one
node, an element, so it never outgrows the matrix. Each step takes the variable of least degree:

1. Form its element, which absorbs the elements that it touched.
2. Bound the degree of each variable in the new element.
3. Merge the variables that now have the same neighbours.

The libraries that offer this ordering to Python give it only with a numeric factorisation.
"""

import math
from typing import NamedTuple

import numpy as np

from ...jit.compiler import compact, inline
from ...jit.pointers import Arena, Pointer, as_table, as_type_of, integers
from ...jit.tasks import stopped

_NONE = -1
_DENSE, _LEAST_DENSE = 10, 16
"""A variable with this many times √size neighbours goes last, or every step would scan its list."""
_INDEX = np.zeros(1, np.int32)


class _Quotient(NamedTuple):
    """All but `lists` are per node. A pivot's number passes to its element."""

    lists: Pointer
    """A variable's elements and then its variables, or an element's variables."""
    starts: Pointer
    lengths: Pointer
    """0 for a node that was merged or absorbed."""
    element_counts: Pointer
    weights: Pointer
    """How many variables a variable stands for. 0 for any other node."""
    degrees: Pointer
    """The weight of a variable's neighbours, at most, or that of an element's variables."""
    outside: Pointer
    """The weight of an element's variables that are not in the newest element."""
    reached: Pointer
    """The latest pivot whose step came to this node."""
    compared: Pointer
    """The latest comparison whose first list had this node."""
    followers: Pointer
    """A ring of the variables that are eliminated together."""


class _Buckets(NamedTuple):
    """Doubly linked lists of variables, by a key."""

    heads: Pointer
    keys: Pointer
    before: Pointer
    after: Pointer


@compact
def eliminate(
    arena: Arena, starts: Pointer, neighbours: Pointer, size: int, order: Pointer, queue: Pointer
) -> None:
    """Fill `order`, for a symmetric graph in compressed rows."""
    # The elements in use never have more entries than the graph, and a new one has at most `size`.
    room = 3 * starts[size] + 2 * size
    lists = as_type_of(integers(arena, room // 2 + 1), _INDEX)
    t = as_table(integers(arena, 14 * size), size)
    graph = _Quotient(lists, t[0], t[1], t[2], t[3], t[4], t[5], t[6], t[7], t[8])
    # A variable is in one kind of bucket at a time, so the two share all but their heads.
    by_degree = _Buckets(t[9], t[11], t[12], t[13])
    by_hash = _Buckets(t[10], t[11], t[12], t[13])
    for i in range(size):
        by_degree.heads[i] = by_hash.heads[i] = graph.reached[i] = _NONE
    count = _begin(graph, by_degree, starts, neighbours, size, order)
    top = starts[size]
    done = least = comparisons = 0
    while done < count and not stopped(queue):
        while by_degree.heads[least] == _NONE:
            least += 1
        pivot = by_degree.heads[least]
        _remove(by_degree, pivot)
        if top + size > room:
            top = _compact(graph, order, done, starts[size])
        _form_element(graph, by_degree, pivot, top)
        end = top + graph.lengths[pivot]
        for p in range(top, end):
            _count_outside(graph, pivot, lists[p])
        for p in range(top, end):
            _update_variable(graph, by_hash, pivot, lists[p], size)
        for p in range(top, end):
            if graph.weights[lists[p]] > 0:
                comparisons = _merge_alike(graph, by_hash, lists[p], comparisons)
        done = _append(graph, pivot, order, done)
        least = min(least, _close_element(graph, by_degree, pivot, count - done))
        top += graph.lengths[pivot]


@inline
def _insert(buckets: _Buckets, i: int, key: int) -> None:
    head = buckets.heads[key]
    buckets.keys[i] = key
    buckets.before[i] = _NONE
    buckets.after[i] = head
    if head != _NONE:
        buckets.before[head] = i
    buckets.heads[key] = i


@inline
def _remove(buckets: _Buckets, i: int) -> None:
    before, after = buckets.before[i], buckets.after[i]
    if after != _NONE:
        buckets.before[after] = before
    if before != _NONE:
        buckets.after[before] = after
    else:
        buckets.heads[buckets.keys[i]] = after


@inline
def _begin(
    graph: _Quotient,
    by_degree: _Buckets,
    starts: Pointer,
    neighbours: Pointer,
    size: int,
    order: Pointer,
) -> int:
    """Copy the graph, and put its dense variables last. Returns how many others there are."""
    most = max(_DENSE * math.sqrt(size), _LEAST_DENSE)
    count = size
    for i in range(size - 1, -1, -1):
        if starts[i + 1] - starts[i] > most:
            count -= 1
            order[count] = i
        else:
            graph.weights[i] = 1
    for i in range(size):
        if graph.weights[i] > 0:
            length = 0
            for p in range(starts[i], starts[i + 1]):
                graph.lists[starts[i] + length] = neighbours[p]
                length += graph.weights[neighbours[p]]
            graph.starts[i] = starts[i]
            graph.lengths[i] = graph.degrees[i] = length
            graph.followers[i] = i
            _insert(by_degree, i, length)
    return count


@inline
def _compact(graph: _Quotient, order: Pointer, done: int, top: int) -> int:
    """Move the elements' lists down to `top`. Returns where they end."""
    for k in range(done):
        element = order[k]
        for p in range(graph.lengths[element]):
            graph.lists[top + p] = graph.lists[graph.starts[element] + p]
        graph.starts[element] = top
        top += graph.lengths[element]
    return top


@inline
def _form_element(graph: _Quotient, by_degree: _Buckets, pivot: int, top: int) -> None:
    """List the pivot's neighbours at `top`, and take them out of their buckets."""
    lists = graph.lists
    own = graph.starts[pivot]
    elements = graph.element_counts[pivot]
    end = top
    graph.weights[pivot] = 0
    for k in range(elements + 1):
        node = lists[own + k] if k < elements else pivot
        start = graph.starts[node] if k < elements else own + elements
        for p in range(start, graph.starts[node] + graph.lengths[node]):
            i = lists[p]
            if graph.weights[i] > 0 and graph.reached[i] != pivot:
                graph.reached[i] = pivot
                _remove(by_degree, i)
                lists[end] = i
                end += 1
        graph.lengths[node] = 0
    graph.starts[pivot] = top
    graph.lengths[pivot] = end - top


@inline
def _count_outside(graph: _Quotient, pivot: int, i: int) -> None:
    """Take a variable of the new element from what each of its other elements has outside."""
    weight = graph.weights[i]
    for p in range(graph.starts[i], graph.starts[i] + graph.element_counts[i]):
        element = graph.lists[p]
        if graph.reached[element] != pivot:
            graph.reached[element] = pivot
            graph.outside[element] = graph.degrees[element]
        graph.outside[element] -= weight


@inline
def _update_variable(graph: _Quotient, by_hash: _Buckets, pivot: int, i: int, size: int) -> None:
    """Put the new element in place of all that it covers, and bound the degree outside it."""
    lists = graph.lists
    start = end = graph.starts[i]
    split = start + graph.element_counts[i]
    degree = checksum = 0
    for p in range(start, split):
        element = lists[p]
        if graph.outside[element] == 0:
            graph.lengths[element] = 0
        if graph.lengths[element] > 0:
            degree += graph.outside[element]
            checksum += element
            lists[end] = element
            end += 1
    first_variable = end
    for p in range(split, start + graph.lengths[i]):
        j = lists[p]
        if graph.weights[j] > 0 and graph.reached[j] != pivot:
            degree += graph.weights[j]
            checksum += j
            lists[end] = j
            end += 1
    if end == start:  # eliminating it with the pivot adds no fill
        _merge(graph, i, pivot)
        return
    # There is room, since the list has lost the pivot or an element of the pivot's.
    lists[end] = lists[first_variable]
    lists[first_variable] = lists[start]
    lists[start] = pivot
    graph.element_counts[i] = first_variable - start + 1
    graph.lengths[i] = end - start + 1
    graph.degrees[i] = min(graph.degrees[i], degree)
    _insert(by_hash, i, checksum % size)


@inline
def _merge(graph: _Quotient, i: int, leader: int) -> None:
    graph.weights[i] = graph.lengths[i] = 0
    graph.followers[i], graph.followers[leader] = graph.followers[leader], graph.followers[i]


@inline
def _merge_alike(graph: _Quotient, by_hash: _Buckets, member: int, comparisons: int) -> int:
    """Empty a variable's bucket, and merge those in it that have the same list."""
    i = by_hash.heads[by_hash.keys[member]]
    by_hash.heads[by_hash.keys[member]] = _NONE
    while i != _NONE and by_hash.after[i] != _NONE:
        comparisons += 1
        for p in range(graph.starts[i], graph.starts[i] + graph.lengths[i]):
            graph.compared[graph.lists[p]] = comparisons
        j = by_hash.after[i]
        while j != _NONE:
            p = graph.starts[j]
            end = p + graph.lengths[j]
            while p < end and graph.compared[graph.lists[p]] == comparisons:
                p += 1
            if p == end and graph.lengths[j] == graph.lengths[i]:
                graph.weights[i] += graph.weights[j]
                _merge(graph, j, i)
                _remove(by_hash, j)
            j = by_hash.after[j]
        i = by_hash.after[i]
    return comparisons


@inline
def _append(graph: _Quotient, pivot: int, order: Pointer, done: int) -> int:
    """Put the pivot and its followers next in the order. Returns its new length."""
    i = pivot
    while True:
        i = order[done] = graph.followers[i]
        done += 1
        if i == pivot:
            return done


@inline
def _close_element(graph: _Quotient, by_degree: _Buckets, pivot: int, left: int) -> int:
    """Drop what was merged, and put the rest back in their buckets. Returns their least degree."""
    lists = graph.lists
    start = end = graph.starts[pivot]
    weight = 0
    least = left
    for p in range(start, start + graph.lengths[pivot]):
        lists[end] = lists[p]
        weight += graph.weights[lists[p]]
        end += graph.weights[lists[p]] > 0
    for p in range(start, end):
        i = lists[p]
        degree = graph.degrees[i] = min(graph.degrees[i] + weight, left) - graph.weights[i]
        _insert(by_degree, i, degree)
        least = min(least, degree)
    graph.lengths[pivot] = end - start
    graph.degrees[pivot] = weight
    return least
