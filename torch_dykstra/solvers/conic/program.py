"""A conic program, as the caller gives it and as the kernel holds it, and products with its matrix.

    minimise ½ xᵀQ x + cᵀx   with   lower ≤ (x, A x) ≤ upper,   or   A x - lower in a cone

Vectors run over the entries of x, then the linear rows, then the rows of second-order cones. A
*point* is x followed by the rows' multipliers y. Its *image* is (Q x + Aᵀy, A x).
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ...jit.compiler import inline, step
from ...jit.pointers import Pointer, samples
from ...jit.vectors import LANES, load, splat, store, total
from ...linalg.compiled.ldl import add, dot, is_run


class Programs(NamedTuple):
    """A batch, with the objective ½ (x - z)ᵀQ (x - z) + linearᵀx, where z is given apart.

    Each array has a first axis of the batch's length, or 1.
    """

    values: ndarray
    """Of the entries of A, and of Q off its diagonal."""
    weights: ndarray
    """The diagonal of Q."""
    linear: ndarray
    lower: ndarray
    upper: ndarray
    """For a cone's rows the bounds are its apex, and infinity."""


class Sample(NamedTuple):
    """One of the `Programs`, in the caller's units."""

    values: Pointer
    weights: Pointer
    linear: Pointer
    lower: Pointer
    upper: Pointer
    z: Pointer


class Pattern(NamedTuple):
    """Q without its diagonal, above A, in compressed rows."""

    width: int
    """Where the linear rows begin."""
    linear_end: int
    """Where the cones' rows begin."""
    size: int
    value_count: int
    component_count: int
    starts: ndarray
    columns: ndarray
    slots: ndarray
    """The entry that each of the caller's values is added to."""
    components: ndarray
    """Labels of the parts that share no constraint, which are scaled apart."""


class Program(NamedTuple):
    """One sample, scaled."""

    pattern: Pattern
    entries: ndarray
    weights: ndarray
    linear: ndarray
    """c, which includes -Q z."""
    lower: ndarray
    upper: ndarray
    unit: ndarray
    dual_unit: ndarray
    """The caller's values and multipliers are ours times these, which are powers of two."""
    residue: ndarray
    """A row's bound that is no larger than this may be read as 0."""


class Iterate(NamedTuple):
    point: ndarray
    image: ndarray
    terms: ndarray
    """The image with every term made positive: the scale of its rounding."""
    move: ndarray
    """A right-hand side of the KKT system, and then its solution."""
    activity: ndarray
    """For x and the linear rows: 1 where the upper bound is active, and -1 where the lower is."""


def new_program(pattern: Pattern) -> Program:
    return Program(
        pattern,
        entries=np.zeros(len(pattern.columns)),
        weights=np.zeros(pattern.width),
        linear=np.zeros(pattern.width),
        lower=np.zeros(pattern.size),
        upper=np.zeros(pattern.size),
        unit=np.zeros(pattern.size),
        dual_unit=np.zeros(pattern.size),
        residue=np.zeros(pattern.size),
    )


def new_iterate(pattern: Pattern, dimension: int) -> Iterate:
    """`dimension` is the KKT system's."""
    return Iterate._make([*np.zeros((4, dimension)), np.zeros(pattern.linear_end, np.int8)])


@inline
def sample_of(programs: Programs, z: ndarray, b: int) -> Sample:
    return Sample(
        samples(programs.values)[b],
        samples(programs.weights)[b],
        samples(programs.linear)[b],
        samples(programs.lower)[b],
        samples(programs.upper)[b],
        samples(z)[b],
    )


@inline
def bound_towards(program: Program, i: int, direction: float) -> float:
    """The upper bound if `direction` is positive, and otherwise the lower."""
    return program.upper[i] if direction > 0 else program.lower[i]


@inline
def is_separable(pattern: Pattern, j: int) -> bool:
    """Whether Q ties entry j to no other."""
    return pattern.starts[j] == pattern.starts[j + 1]


@step
def multiply(program: Program, point: Pointer, image: Pointer) -> None:
    weights = program.weights
    width = program.pattern.width
    starts = program.pattern.starts
    columns = program.pattern.columns
    entries = program.entries
    for i in range(program.pattern.size):
        image[i] = dot(entries, columns, starts[i], starts[i + 1], point)
        if i < width:
            image[i] += weights[i] * point[i]
        elif point[i] != 0:
            add(entries, columns, starts[i], starts[i + 1], point[i], image)


@step
def evaluate(program: Program, iterate: Iterate) -> None:
    """The image of the iterate's point, and its terms."""
    point = iterate.point
    terms = iterate.terms
    multiply(program, point, iterate.image)
    for i in range(program.pattern.size):
        if i < program.pattern.width:
            multiplier = 0.0
            diagonal = abs(program.weights[i] * point[i])
        else:
            multiplier = abs(point[i])
            diagonal = 0.0
        terms[i] = diagonal + _row_terms(program, i, point, multiplier, terms)


@inline
def _row_terms(
    program: Program, i: int, point: Pointer, multiplier: float, terms: Pointer
) -> float:
    """Returns |a|ᵀ|x| for row i, and adds `multiplier` times |a| to `terms`."""
    entries = program.entries
    columns = program.pattern.columns
    start = program.pattern.starts[i]
    end = program.pattern.starts[i + 1]
    result = 0.0
    if is_run(columns, start, end):
        sums = splat(terms, 0.0)
        shift = columns[start] - start
        while start + LANES <= end:
            sizes = abs(load(entries, start))
            sums = sums + sizes * abs(load(point, start + shift))
            store(terms, start + shift, load(terms, start + shift) + sizes * multiplier)
            start += LANES
        result = total(sums)
    for p in range(start, end):
        result += abs(entries[p] * point[columns[p]])
        terms[columns[p]] += abs(entries[p]) * multiplier
    return result
