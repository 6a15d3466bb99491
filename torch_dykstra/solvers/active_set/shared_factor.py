"""The working set of the rows that are equalities in every sample. Each sample starts from it."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ...jit.compiler import inline, kernel
from ...jit.door import check_exactly
from ...jit.pointers import new_arena, pointer_to, release
from ...jit.references import refer
from ...jit.tasks import claim, stopped
from ...jit.vectors import WIDE
from .normals import new_normals, padded, take_matrix
from .working_set import DEPENDENT, Sharing, WorkingSet, admit, new_working_set


class SharedFactor(NamedTuple):
    is_shared: ndarray
    """For each row, or empty if none is."""
    members: ndarray
    """Those of them that are independent."""
    products: ndarray
    """`(members, constraints)`, as in a working set."""


NOTHING_SHARED = SharedFactor(np.zeros(0, bool), np.zeros(0, np.int64), np.zeros((0, 0)))


@kernel
def factorise(queue: ndarray, matrix: ndarray, out: SharedFactor) -> None:
    """Fill as many of the `members` and their `products` as the rank allows. It is one task."""
    _, height, width = matrix.shape
    constraints = out.products.shape[1]
    check_exactly((1, len(out.is_shared)), (len(matrix), height))
    arena = new_arena()
    for _ in claim(queue):
        normals = new_normals(arena, height, width, constraints > height)
        work = refer(new_working_set(arena, normals, Sharing(0, 0, constraints, False), queue))
        take_matrix(work.normals, pointer_to(matrix, 0))
        for p in range(height):
            if out.is_shared[p] and not stopped(queue):
                admit(work, p, DEPENDENT)
        for j in range(work.size[0]):
            out.members[j] = work.members[j]
            for p in range(constraints):
                out.products[j, p] = work.products[j][p]
    release(arena)


@inline
def sharing(factor: SharedFactor, constraints: int, has_cache: bool) -> Sharing:
    is_shared = factor.is_shared
    first = 0
    while first < len(is_shared) and is_shared[first]:
        first += 1
    last = constraints
    while first < last <= len(is_shared) and is_shared[last - 1]:
        last -= 1
    return Sharing(len(factor.members), first & -WIDE, padded(last), has_cache)


@inline
def take_factor(work: WorkingSet, factor: SharedFactor) -> None:
    constraints = factor.products.shape[1]
    for j in range(len(factor.members)):
        member = work.members[j] = factor.members[j]
        given = pointer_to(factor.products, j * constraints)
        products = work.products[j]
        for p in range(constraints):
            products[p] = given[p]
        for i in range(j):
            work.factor[j][i] = work.products[i][member]
        work.factor[j][j] = 1 / products[member]
