"""Loading a sample into a program whose entries, answer and multipliers are all near 1.

Rows and columns get one pass of equilibration (Ruiz 2001). Each independent component then gets its
own primal and dual unit. A huge gradient that pins an entry to its bound, as a mask's does, would
set the dual unit for all. So it is capped, which changes nothing if the entry stays there.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import types
from numpy import ndarray

from ...certificates.tolerances import ROUNDING
from ...jit.compiler import inline, intrinsic, step
from ...jit.pointers import Pointer
from .elementwise import clip, fill, largest
from .program import Pattern, Program, Sample, bound_towards, multiply

_CAP = 1e4
"""In dual units. Few multipliers are large enough to lift an entry against such a gradient."""
_RESIDUE = 1e-10
"""The most that rounding leaves of a bound of 0, beside its row's entries, and beside x."""
_SMALLEST_UNIT = 1e-300
"""The inverse of a smaller one could overflow."""


class Units(NamedTuple):
    """All but the last are by component."""

    primal: ndarray
    dual: ndarray
    least_dual: ndarray
    """The size of a gradient that is known to matter, and so must not be capped."""
    curvature: ndarray
    """The largest weight."""
    capped: ndarray
    """For each entry, its whole gradient if that was capped, and otherwise 0."""


def new_units(pattern: Pattern) -> Units:
    return Units._make([*np.zeros((4, pattern.component_count)), np.zeros(pattern.width)])


@intrinsic
def _exponent_alone(_: object, value: object) -> object:
    def emit(context, builder, signature, arguments):  # type: ignore[no-untyped-def]
        bits = builder.bitcast(arguments[0], context.get_value_type(types.int64))
        return builder.bitcast(builder.and_(bits, bits.type(0x7FF << 52)), arguments[0].type)

    return types.float64(types.float64), emit


@inline
def power_of_two(size: float) -> float:
    """Scaling by it is exact."""
    return _exponent_alone(size) if _SMALLEST_UNIT < size < np.inf else 1.0


@step
def load(
    program: Program,
    cones: ndarray | None,
    units: Units,
    sample: Sample,
    point: Pointer,
    image: Pointer,
) -> None:
    """It leaves in `point` a guess that ignores the rows. `image` is scratch."""
    _load_matrix(program, sample)
    _choose_row_units(program, cones)
    _equilibrate(program, units, sample.weights)
    _load_vectors(program, sample, point, image)
    _choose_primal_units(program, units, point, image)
    _choose_dual_units(program, units, point, image)
    _mark_residues(program, units, sample)
    for j in range(program.pattern.width):
        point[j] /= power_of_two(units.primal[program.pattern.components[j]])
    _rescale(program, units)


@step
def _load_matrix(program: Program, sample: Sample) -> None:
    entries = program.entries
    slots = program.pattern.slots
    fill(entries, program.pattern.starts[program.pattern.size], 0.0)
    for e in range(program.pattern.value_count):
        entries[slots[e]] += sample.values[e]


@step
def _choose_row_units(program: Program, cones: ndarray | None) -> None:
    """A row's largest entry. The rows of a cone must share theirs."""
    starts = program.pattern.starts
    for i in range(program.pattern.width, program.pattern.linear_end):
        program.unit[i] = power_of_two(largest(program.entries, starts[i], starts[i + 1]))
    if cones is not None:
        for c in range(len(cones) - 1):
            unit = power_of_two(largest(program.entries, starts[cones[c]], starts[cones[c + 1]]))
            for i in range(cones[c], cones[c + 1]):
                program.unit[i] = unit


@step
def _find_curvature(pattern: Pattern, units: Units, weights: Pointer) -> None:
    fill(units.curvature, pattern.component_count, 0.0)
    for j in range(pattern.width):
        c = pattern.components[j]
        units.curvature[c] = max(units.curvature[c], weights[j])


@step
def _equilibrate(program: Program, units: Units, weights: Pointer) -> None:
    """Choose the columns' units, and bring the largest entry of each row and column near 1."""
    pattern = program.pattern
    columns = pattern.columns
    entries = program.entries
    unit = program.unit
    dual_unit = program.dual_unit
    _find_curvature(pattern, units, weights)
    for j in range(pattern.width):
        dual_unit[j] = math.sqrt(weights[j] / power_of_two(units.curvature[pattern.components[j]]))
    for i in range(pattern.width, pattern.size):
        dual_unit[i] = 1 / unit[i]
        for p in range(pattern.starts[i], pattern.starts[i + 1]):
            dual_unit[columns[p]] = max(dual_unit[columns[p]], abs(entries[p]) * dual_unit[i])
    for j in range(pattern.width):
        dual_unit[j] = power_of_two(dual_unit[j])
        unit[j] = 1 / dual_unit[j]
        program.weights[j] = weights[j] * unit[j] * unit[j]
    for i in range(pattern.size):
        factor = unit[i] if i < pattern.width else dual_unit[i]
        for p in range(pattern.starts[i], pattern.starts[i + 1]):
            entries[p] *= factor * unit[columns[p]]


@step
def _load_vectors(program: Program, sample: Sample, point: Pointer, image: Pointer) -> None:
    """It leaves the guess in `point`, and its image in `image`."""
    unit = program.unit
    for i in range(program.pattern.size):
        program.lower[i] = sample.lower[i] / unit[i]
        program.upper[i] = max(sample.lower[i], sample.upper[i]) / unit[i]
        point[i] = sample.z[i] / unit[i] if i < program.pattern.width else 0.0
    multiply(program, point, image)
    for j in range(program.pattern.width):
        linear = sample.linear[j] * unit[j]
        program.linear[j] = linear - image[j]
        free = point[j] - linear / program.weights[j] if program.weights[j] > 0 else 0.0
        point[j] = clip(free, program.lower[j], program.upper[j])
    multiply(program, point, image)


@step
def _choose_primal_units(program: Program, units: Units, point: Pointer, image: Pointer) -> None:
    """The size of the guess, or of the least move that would mend one of its rows."""
    pattern = program.pattern
    fill(units.primal, pattern.component_count, 0.0)
    for i in range(pattern.size):
        length = abs(point[i])
        if i >= pattern.width:
            violation = abs(image[i] - clip(image[i], program.lower[i], program.upper[i]))
            norm = 0.0
            if violation != 0:
                for p in range(pattern.starts[i], pattern.starts[i + 1]):
                    norm += abs(program.entries[p])
            length = violation / max(norm, 1.0)
        c = pattern.components[i]
        units.primal[c] = max(units.primal[c], length)


@step
def _choose_dual_units(program: Program, units: Units, point: Pointer, image: Pointer) -> None:
    """The size of the gradient near the guess, leaving out the entries that it pins to a bound."""
    pattern = program.pattern
    dual = units.dual
    _find_curvature(pattern, units, program.weights)
    for c in range(pattern.component_count):
        dual[c] = max(units.least_dual[c], units.curvature[c] * units.primal[c])
    for j in range(pattern.width):
        c = pattern.components[j]
        gradient = image[j] + program.linear[j]
        is_pinned = point[j] == bound_towards(program, j, -gradient)
        units.capped[j] = gradient if is_pinned else 0.0
        dual[c] = max(dual[c], abs(gradient - units.capped[j]))
    for j in range(pattern.width):
        c = pattern.components[j]
        _replace_zero_units(units, c, abs(units.capped[j]))
        if abs(units.capped[j]) > _CAP * dual[c]:
            program.linear[j] = math.copysign(_CAP * dual[c], units.capped[j]) - image[j]
        else:
            units.capped[j] = 0.0


@inline
def _replace_zero_units(units: Units, c: int, pinning_gradient: float) -> None:
    if units.dual[c] == 0:
        units.dual[c] = pinning_gradient
    if units.primal[c] == 0 and units.curvature[c] > 0:
        if units.dual[c] == 0:
            units.dual[c] = units.curvature[c]
        units.primal[c] = units.dual[c] / units.curvature[c]


@step
def _mark_residues(program: Program, units: Units, sample: Sample) -> None:
    """A bound that should be 0 often holds what rounding left of it, and that can empty a set.

    Such a bound is tiny by every measure: beside its row, beside x, and beside other bounds.
    """
    pattern = program.pattern
    largest_bound = 0.0
    for i in range(pattern.width, pattern.linear_end):
        for bound in (abs(sample.lower[i]), abs(sample.upper[i])):
            largest_bound = max(largest_bound, bound if bound < np.inf else 0.0)
    for i in range(pattern.width, pattern.linear_end):
        length = power_of_two(units.primal[pattern.components[i]])
        residue = min(ROUNDING * largest_bound / program.unit[i], _RESIDUE)
        program.residue[i] = min(residue, _RESIDUE * length)
        if largest(program.entries, pattern.starts[i], pattern.starts[i + 1]) == 0:
            program.lower[i] *= abs(program.lower[i]) > residue
            program.upper[i] *= abs(program.upper[i]) > residue


@step
def _rescale(program: Program, units: Units) -> None:
    pattern = program.pattern
    for i in range(pattern.size):
        primal = power_of_two(units.primal[pattern.components[i]])
        dual = power_of_two(units.dual[pattern.components[i]])
        program.unit[i] *= primal
        program.dual_unit[i] *= dual
        program.lower[i] /= primal
        program.upper[i] /= primal
        program.residue[i] /= primal
        if i < pattern.width:
            program.linear[i] /= dual
            program.weights[i] *= primal / dual
            for p in range(pattern.starts[i], pattern.starts[i + 1]):
                program.entries[p] *= primal / dual


@inline
def change_unit(program: Program, units: Units, length: float) -> None:
    """Make this length the primal unit of every component."""
    fill(units.primal, program.pattern.component_count, length)
    fill(units.dual, program.pattern.component_count, 1.0)
    _rescale(program, units)


@step
def finest_length(program: Program) -> float:
    """The smallest bound that is not 0, or 1. An answer far below that is itself 0."""
    least = 1.0
    for i in range(program.pattern.size):
        for bound in (abs(program.lower[i]), abs(program.upper[i])):
            least = min(least, bound) if bound > program.residue[i] else least
    return least


@step
def raise_caps(program: Program, units: Units, activity: Pointer) -> bool:
    """Whether an entry whose gradient was capped left its bound. The next load will not cap it."""
    pattern = program.pattern
    smallest = units.dual  # The next load sets it anew.
    fill(smallest, pattern.component_count, np.inf)
    has_any_left = False
    for j in range(pattern.width):
        gradient = units.capped[j]
        if gradient != 0 and activity[j] * gradient >= 0 and program.lower[j] != program.upper[j]:
            c = pattern.components[j]
            units.least_dual[c] = smallest[c] = min(smallest[c], abs(gradient))
            has_any_left = True
    return has_any_left
