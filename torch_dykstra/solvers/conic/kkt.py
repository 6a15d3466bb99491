"""The KKT system that every step solves, with the matrix [[Q + D, Aᵀ], [A, -H]].

D is diagonal, and so is H for the linear rows. A method writes `System.diagonal`, gives each cone
its block of H with `set_cone`, and then calls `factorise` and `solve`. No other file knows how the
matrix is factorised.

A cone's block is a multiple of the identity plus two terms of rank one. To stay sparse, the system
is *expanded* by an unknown for each of those terms, whose column is called a border.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ...jit.compiler import inline, step
from ...jit.pointers import Pointer
from ...linalg.compiled import ldl, symbolic
from .cones import Cone, Eigenvalues, tail_norm
from .elementwise import clip, fill
from .program import Program, is_separable

RIGID = 1e40
"""A diagonal entry so large that its unknown does not move."""
LEAST_REGULARISATION, REGULARISATION_CUT = 2e-16, 100.0
"""A δ or ρ that slows the steps is divided by the second, until it is lost in rounding."""
_RHO = 1e-9
"""It stands in for the curvature where Q has none, and slows no step where Q has some."""
_LEAST_DELTA, _MOST_DELTA = 1e-12, 1e-9
"""Below the first, dependent rows break the factor. Above the second, the steps crawl."""
_VISIBLE_CURVATURE = 1e-14
"""Eliminating a row hides any curvature below about this, divided by δ."""
_COUPLED_CURVATURE = 1e-3
"""A guess at the least eigenvalue of a Q that is not diagonal, relative to its diagonal."""
_DELTA_PER_PRECISION = 1e-3
"""Rows that the rounding of their data made inconsistent then keep moderate multipliers."""


class Regularisation(NamedTuple):
    """The weights of the proximal terms, named as in PIQP."""

    delta: float
    """For the rows."""
    rho: float
    """For the entries of x."""


class Analysis(NamedTuple):
    """What the factorisation knows from the pattern alone."""

    symbolic: symbolic.Symbolic
    places: ndarray
    """Where each entry of the program lies in the factor, and then each entry of the borders."""
    dimension: int
    """Of the expanded system. A vector that is solved for must be this long."""
    seconds: float
    """Roughly, for one factorisation and the work around it."""
    copies: int
    """How many systems fit in memory at once."""


class System(NamedTuple):
    program: Program
    diagonal: ndarray
    borders: ndarray
    """For each row of a cone, its entries in the cone's two borders."""
    analysis: Analysis
    factor: ldl.Factor


def analyse(rows: ndarray, columns: ndarray, cones: ndarray) -> Analysis:
    """From the program's entries, the start of each cone, and the end of the last."""
    size = int(cones[-1])
    dimension = size + 2 * (len(cones) - 1)
    pairs = np.arange(size, dimension, dtype=np.int64).reshape(-1, 2)
    rows = np.concatenate([rows, np.arange(cones[0], size, dtype=np.int64).repeat(2)])
    columns = np.concatenate([columns, pairs.repeat(np.diff(cones), 0).ravel()])
    pattern, places = symbolic.analyse(rows, columns, dimension)
    return Analysis(pattern, places, dimension, ldl.seconds(pattern), pattern.copies)


def new_system(program: Program, analysis: Analysis, queue: ndarray) -> System:
    borders = np.zeros(2 * (program.pattern.size - program.pattern.linear_end))
    factor = ldl.new_factor(analysis.symbolic, queue)
    return System(program, np.zeros(analysis.dimension), borders, analysis, factor)


@step
def factorise(system: System) -> None:
    pattern = system.program.pattern
    analysis = system.analysis
    places = analysis.places
    values = system.factor.values
    entries = system.program.entries
    borders = system.borders
    count = pattern.starts[pattern.size]
    fill(values, analysis.symbolic.starts[analysis.dimension], 0.0)
    for p in range(count):
        values[places[p]] = entries[p]
    for p in range(2 * (pattern.size - pattern.linear_end)):
        values[places[count + p]] = borders[p]
    ldl.factorise(analysis.symbolic, system.factor, system.diagonal)


@step
def solve(system: System, vector: Pointer) -> None:
    """Overwrite a right-hand side for x and the rows with the solution."""
    for i in range(system.program.pattern.size, system.analysis.dimension):
        vector[i] = 0.0
    solve_expanded(system, vector)


@inline
def solve_expanded(system: System, vector: Pointer) -> None:
    ldl.solve(system.analysis.symbolic, system.factor, vector)


@step
def first_regularisation(program: Program, precision: float) -> Regularisation:
    curvature = 1.0
    for j in range(program.pattern.width):
        share = 1.0 if is_separable(program.pattern, j) else _COUPLED_CURVATURE
        curvature = min(curvature, share * program.weights[j])
    delta = clip(_VISIBLE_CURVATURE / curvature, _LEAST_DELTA, _MOST_DELTA)
    return Regularisation(max(delta, _DELTA_PER_PRECISION * precision), _RHO)


@step
def set_active(system: System, activity: Pointer, regularisation: Regularisation) -> None:
    """An entry on its bound cannot move, nor can the multiplier of a row that is not active."""
    program = system.program
    diagonal = system.diagonal
    for j in range(program.pattern.width):
        diagonal[j] = RIGID if activity[j] else program.weights[j] + regularisation.rho
    for i in range(program.pattern.width, program.pattern.linear_end):
        diagonal[i] = -regularisation.delta if activity[i] else -RIGID


@inline
def can_move(system: System, i: int) -> bool:
    return abs(system.diagonal[i]) < RIGID


@step
def set_cone(
    system: System, cone: Cone, axis: Pointer, eigenvalues: Eigenvalues, delta: float
) -> None:
    """The cone's block of H, whose unit vector u is along the tail of `axis`."""
    pattern = system.program.pattern
    borders = system.borders
    ray, across, normal = eigenvalues
    # H = across I + (ray - across) r rᵀ / 2 - (across - normal) n nᵀ / 2, for r = (1, u) and
    # n = (1, -u). The weight of r may be huge, so its inverse goes on its border's diagonal.
    ray_weight = 1.0 * (ray > across)
    normal_weight = math.sqrt(max(across - normal, 0.0) / 2)
    norm = tail_norm(axis, cone)
    for i in range(cone.start, cone.end):
        is_head = i == cone.start
        u = 1.0 if is_head else axis[i] / norm if norm > 0 else 0.0
        at = 2 * (i - pattern.linear_end)
        borders[at] = ray_weight * u
        borders[at + 1] = normal_weight * (u if is_head else -u)
        system.diagonal[i] = -across - delta
    at = pattern.size + 2 * cone.number
    system.diagonal[at] = 2 / (ray - across) if ray > across else 1.0
    system.diagonal[at + 1] = -1.0


@step
def subtract_cone(
    system: System, cone: Cone, diagonal: Pointer, point: Pointer, residual: Pointer
) -> None:
    """Take a cone's part of the expanded product from `residual`, with no regularisation.

    `diagonal` is the system's without δ. The eigenvalue along the ray is taken to be infinite.
    """
    pattern = system.program.pattern
    ray = pattern.size + 2 * cone.number
    normal = ray + 1
    residual[ray] = 0.0
    residual[normal] = point[normal]
    for i in range(cone.start, cone.end):
        on_ray = system.borders[2 * (i - pattern.linear_end)]
        on_normal = system.borders[2 * (i - pattern.linear_end) + 1]
        residual[i] -= diagonal[i] * point[i] + on_ray * point[ray] + on_normal * point[normal]
        residual[ray] -= on_ray * point[i]
        residual[normal] -= on_normal * point[i]
