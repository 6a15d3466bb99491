"""One sample's conic program, scaled, and the KKT system that every step on it solves.

    minimise ½ xᵀQ x + cᵀx   with   lower ≤ (x, A x) ≤ upper,   or   A x - lower in a cone

Vectors run over the entries of x, then the linear rows, then the rows of second-order cones. The
KKT matrix is [[Q + D, Aᵀ], [A, -H]], with D diagonal. So is H, but for two more unknowns that each
cone adds at the end.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...jit.compiler import inline, step
from ...jit.door import check_indices, check_samples
from ...jit.pointers import Pointer
from ...jit.tasks import stopped
from ...jit.vectors import LANES, load, splat, store, total
from ...linalg import ldl
from ...linalg.ldl import Factor, add, dot
from ...linalg.symbolic import Symbolic, indices
from ...linalg.symbolic import analyse as analyse_factor

RIGID = 1e40
"""A diagonal entry so large that its unknown does not move."""


class Pattern(NamedTuple):
    """Q without its diagonal, above A, by rows."""

    width: int
    linear_end: int
    """Where the cones' rows begin."""
    size: int
    given: int
    """How many values the caller gives."""
    parts: int
    starts: ndarray
    columns: ndarray
    slots: ndarray
    """Where each of the caller's values goes."""
    places: ndarray
    """Where each entry lies in the factor, and then each entry of the cones' borders."""
    components: ndarray
    """Labels of the parts that share no constraint, which are scaled apart."""


class Program(NamedTuple):
    entries: ndarray
    weights: ndarray
    """The diagonal of Q."""
    linear: ndarray
    lower: ndarray
    upper: ndarray
    unit: ndarray
    dual_unit: ndarray
    """The caller's values and multipliers are ours times these, which are powers of two."""
    residue: ndarray
    """A row's bound that is no larger than this may be read as 0."""
    diagonal: ndarray
    """Of the KKT matrix."""
    border: ndarray
    """For each row of a cone, its entries in the cone's two columns."""


class System(NamedTuple):
    pattern: Pattern
    program: Program
    symbolic: Symbolic
    factor: Factor


class Limits(NamedTuple):
    tol: float
    precision: float
    """Of the caller's tensors."""
    cycles: ndarray
    """One number: the factorisations that the sample has left."""
    queue: ndarray


def analyse(
    rows: ndarray, columns: ndarray, width: int, linear_end: int, cones: ndarray
) -> tuple[Pattern, Symbolic]:
    """`cones` has the start of each cone, and the end of the last. Entries may be repeated."""
    size, count = int(cones[-1]), len(cones) - 1
    check_indices(rows, size, "row")
    check_indices(columns, width, "column")
    keys, slots = np.unique(rows * width + columns, return_inverse=True)
    rows, columns = np.divmod(keys, width)
    starts = np.searchsorted(rows, np.arange(size + 1, dtype=np.int64))
    pairs = np.arange(size, size + 2 * count, dtype=np.int64).reshape(count, 2)
    cone_rows = np.arange(linear_end, size, dtype=np.int64).repeat(2)
    edges = np.r_[rows, cone_rows], np.r_[columns, pairs.repeat(np.diff(cones), 0).ravel()]
    symbolic, places = analyse_factor(*edges, size + 2 * count)
    graph = sparse.coo_array((np.ones(len(places)), edges), (size + 2 * count,) * 2)
    parts, components = connected_components(graph, directed=False)
    arrays = starts.astype(np.int64), indices(columns), slots, places, indices(components)
    return Pattern(width, linear_end, size, len(slots), int(parts), *arrays), symbolic


def check_programs(pattern: Pattern, arrays: Sequence[ndarray], count: int) -> None:
    """The values, three arrays over x, and two over x and the rows."""
    widths = (pattern.given, *[pattern.width] * 3, *[pattern.size] * 2)
    for array, width in zip(arrays, widths, strict=True):
        check_samples.py_func(array.shape, count, width)


def new_system(pattern: Pattern, symbolic: Symbolic, queue: ndarray) -> System:
    size = pattern.size
    lengths = [len(pattern.columns), *[pattern.width] * 2, *[size] * 5, len(symbolic.order)]
    program = Program._make(map(np.zeros, [*lengths, 2 * (size - pattern.linear_end)]))
    return System(pattern, program, symbolic, ldl.new_factor(symbolic, queue))


@step
def spend(limits: Limits) -> bool:
    """Take a cycle, if there is one and the call has not been interrupted."""
    allowed = limits.cycles[0] > 0 and not stopped(limits.queue)
    limits.cycles[0] -= allowed
    return allowed


@step
def regularisation(system: System, precision: float) -> tuple[float, float]:
    """δ for the rows and ρ for the entries. Eliminating a row hides any curvature below eps / δ."""
    starts, weights, least = system.pattern.starts, system.program.weights, 1.0
    for j in range(system.pattern.width):
        least = min(least, weights[j] * (1.0 if starts[j] == starts[j + 1] else 1e-3))
    return max(clip(1e-14 / least, 1e-12, 1e-9), 1e-3 * precision), 1e-9


@step
def factorise(system: System) -> None:
    places, values = system.pattern.places, system.factor.values
    entries, border = system.program.entries, system.program.border
    count = system.pattern.starts[system.pattern.size]
    fill(values, system.symbolic.starts[system.symbolic.size], 0.0)
    for p in range(count):
        values[places[p]] = entries[p]
    for p in range(2 * (system.pattern.size - system.pattern.linear_end)):
        values[places[count + p]] = border[p]
    ldl.factorise(system.symbolic, system.factor, system.program.diagonal)


@step
def multiply(system: System, point: Pointer, image: Pointer) -> None:
    """From (x, y), the product (Q x + Aᵀy, A x)."""
    width, starts, columns = system.pattern.width, system.pattern.starts, system.pattern.columns
    entries, weights = system.program.entries, system.program.weights
    for i in range(system.pattern.size):
        image[i] = dot(entries, columns, starts[i], starts[i + 1], point)
        if i < width:
            image[i] += weights[i] * point[i]
        elif point[i] != 0:
            add(entries, columns, starts[i], starts[i + 1], point[i], image)


@step
def evaluate(system: System, point: Pointer, image: Pointer, terms: Pointer) -> None:
    """That product, and the same with every term made positive: the scale of its rounding."""
    multiply(system, point, image)
    width, starts, columns = system.pattern.width, system.pattern.starts, system.pattern.columns
    entries, weights = system.program.entries, system.program.weights
    for i in range(system.pattern.size):
        start, end = np.int64(starts[i]), np.int64(starts[i + 1])
        force, size = (abs(point[i]), 0.0) if i >= width else (0.0, abs(weights[i] * point[i]))
        if ldl.is_run(columns, start, end):
            sums, shift = splat(terms, 0.0), columns[start] - start
            while start + LANES <= end:
                entry = abs(load(entries, start))
                sums = sums + entry * abs(load(point, start + shift))
                store(terms, start + shift, load(terms, start + shift) + entry * force)
                start += LANES
            size += total(sums)
        for p in range(start, end):
            size += abs(entries[p] * point[columns[p]])
            terms[columns[p]] += abs(entries[p]) * force
        terms[i] = size


@inline
def fill(vector: Pointer, count: int, value: float) -> None:
    for i in range(count):
        vector[i] = value


@step
def copy(source: Pointer, target: Pointer, count: int) -> None:
    for i in range(count):
        target[i] = source[i]


@step
def largest(vector: Pointer, start: int, end: int) -> float:
    size = 0.0
    for i in range(start, end):
        size = max(size, abs(vector[i]))
    return size


@inline
def clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)
