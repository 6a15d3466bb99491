"""What depends on a program's pattern alone: its compressed rows, and its system's analysis."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...jit.door import check_indices
from ...linalg.compiled.symbolic import indices as as_indices
from . import kkt
from .program import Pattern


class Layout(NamedTuple):
    pattern: Pattern
    cones: ndarray | None
    """The start of each, and the end of the last. None compiles a kernel without their code."""
    analysis: kkt.Analysis


def analyse(indices: ndarray, width: int, height: int, cone_sizes: tuple[int, ...] = ()) -> Layout:
    """`indices` (2, entries) are of one matrix: both triangles of Q, but no diagonal, above A.

    A has `height` linear rows, and then those of the cones. Entries may be repeated.
    """
    return _analyse(indices.astype(np.int64, copy=False).tobytes(), width, height, cone_sizes)


@lru_cache(8)  # A matrix that is learned, or per sample, is bound anew with the same pattern.
def _analyse(indices: bytes, width: int, height: int, cone_sizes: tuple[int, ...]) -> Layout:
    rows, columns = np.frombuffer(indices, np.int64).reshape(2, -1)
    cones = np.cumsum([width + height, *cone_sizes], dtype=np.int64)
    size = int(cones[-1])
    check_indices(rows, size, "row")
    check_indices(columns, width, "column")
    keys, slots = np.unique(rows * width + columns, return_inverse=True)
    rows, columns = np.divmod(keys, width)
    component_count, components = _components(rows, columns, cones)
    pattern = Pattern(
        width=width,
        linear_end=width + height,
        size=size,
        value_count=len(slots),
        component_count=int(component_count),
        starts=np.searchsorted(rows, np.arange(size + 1, dtype=np.int64)).astype(np.int64),
        columns=as_indices(columns),
        slots=slots,
        components=as_indices(components),
    )
    return Layout(pattern, cones if cone_sizes else None, kkt.analyse(rows, columns, cones))


def _components(rows: ndarray, columns: ndarray, cones: ndarray) -> tuple[int, ndarray]:
    """An entry joins its row to its column, and a cone joins each of its rows to its first."""
    size = int(cones[-1])
    rows = np.concatenate([rows, np.arange(cones[0], size, dtype=np.int64)])
    columns = np.concatenate([columns, cones[:-1].repeat(np.diff(cones))])
    graph = sparse.coo_array((np.ones(len(rows)), (rows, columns)), (size, size))
    return connected_components(graph, directed=False)
