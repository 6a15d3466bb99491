"""Loading a sample into a program whose entries, answer and multipliers are all near 1.

Rows and columns get one pass of equilibration (Ruiz 2001). Each independent part gets its own units
of length and force. A force that pins an entry to its bound is capped, which changes nothing else.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import types
from numpy import ndarray

from ...certificates.compiled import ROUNDING
from ...jit.compiler import inline, intrinsic, step
from ...jit.pointers import Pointer, pointer_to
from .kkt import System, clip, fill, largest, multiply

_CAP = 1e4


class Units(NamedTuple):
    """The first three are by component."""

    length: ndarray
    force: ndarray
    stiffness: ndarray
    capped: ndarray
    """For each entry, its whole force if that was capped, in the units of `force`."""


@intrinsic
def _exponent_alone(_: object, value: object) -> object:
    def emit(context, builder, signature, arguments):  # type: ignore[no-untyped-def]
        bits = builder.bitcast(arguments[0], context.get_value_type(types.int64))
        return builder.bitcast(builder.and_(bits, bits.type(0x7FF << 52)), arguments[0].type)

    return types.float64(types.float64), emit


@inline
def power_of_two(size: float) -> float:
    """Scaling by it is exact."""
    return _exponent_alone(size) if 1e-300 < size < np.inf else 1.0


@step
def equilibrate(
    system: System, cones: ndarray | None, units: Units, values: Pointer, weights: Pointer
) -> None:
    """Load the matrices, with the largest entry of Q, of each row and of each column near 1."""
    width, starts, columns = system.pattern.width, system.pattern.starts, system.pattern.columns
    slots, components = system.pattern.slots, system.pattern.components
    entries, unit, dual_unit = system.program.entries, system.program.unit, system.program.dual_unit
    fill(entries, starts[system.pattern.size], 0.0)
    for e in range(system.pattern.given):
        entries[slots[e]] += values[e]
    fill(units.stiffness, system.pattern.parts, 0.0)
    for j in range(width):
        units.stiffness[components[j]] = max(units.stiffness[components[j]], weights[j])
    for i in range(width, system.pattern.size):
        size = 0.0
        for p in range(starts[i], starts[i + 1]):
            size = max(size, abs(entries[p]))
        unit[i] = size
    if cones is not None:
        for c in range(len(cones) - 1):
            fill(
                pointer_to(unit, cones[c]),
                cones[c + 1] - cones[c],
                largest(unit, cones[c], cones[c + 1]),
            )
    for j in range(width):
        dual_unit[j] = math.sqrt(weights[j] / power_of_two(units.stiffness[components[j]]))
    for i in range(width, system.pattern.size):
        unit[i] = power_of_two(unit[i])
        dual_unit[i] = 1 / unit[i]
        for p in range(starts[i], starts[i + 1]):
            dual_unit[columns[p]] = max(dual_unit[columns[p]], abs(entries[p]) * dual_unit[i])
    for j in range(width):
        dual_unit[j] = power_of_two(dual_unit[j])
        unit[j] = 1 / dual_unit[j]
        system.program.weights[j] = weights[j] * unit[j] * unit[j]
    for i in range(system.pattern.size):
        factor = unit[i] if i < width else dual_unit[i]
        for p in range(starts[i], starts[i + 1]):
            entries[p] *= factor * unit[columns[p]]


@step
def rescale(system: System, lengths: Pointer, forces: Pointer) -> None:
    """Change to these units, which are by component."""
    width, starts = system.pattern.width, system.pattern.starts
    program, components = system.program, system.pattern.components
    for i in range(system.pattern.size):
        length, force = power_of_two(lengths[components[i]]), power_of_two(forces[components[i]])
        program.unit[i] *= length
        program.dual_unit[i] *= force
        program.lower[i] /= length
        program.upper[i] /= length
        program.residue[i] /= length
        if i < width:
            program.linear[i] /= force
            program.weights[i] *= length / force
            for p in range(starts[i], starts[i + 1]):
                program.entries[p] *= length / force


@step
def pose(
    system: System,
    units: Units,
    z: Pointer,
    q: Pointer,
    lower: Pointer,
    upper: Pointer,
    point: Pointer,
    image: Pointer,
) -> None:
    """Load the vectors, choose the units, and leave in `point` the answer without the rows.

    On entry `units.force` holds the least force that is known to matter.
    """
    width, components, program = system.pattern.width, system.pattern.components, system.program
    unit, weights, linear, starts = (
        program.unit,
        program.weights,
        program.linear,
        system.pattern.starts,
    )
    for i in range(system.pattern.size):
        program.lower[i], program.upper[i] = lower[i] / unit[i], max(lower[i], upper[i]) / unit[i]
        point[i] = z[i] / unit[i] if i < width else 0.0
    multiply(system, point, image)
    for j in range(width):
        linear[j] = q[j] * unit[j] - image[j]
        free = point[j] - q[j] * unit[j] / weights[j] if weights[j] > 0 else 0.0
        point[j] = clip(free, program.lower[j], program.upper[j])
    multiply(system, point, image)

    length, force, stiffness, capped = units.length, units.force, units.stiffness, units.capped
    fill(length, system.pattern.parts, 0.0)
    fill(stiffness, system.pattern.parts, 0.0)
    for i in range(system.pattern.size):
        c = components[i]
        if i < width:
            length[c], stiffness[c] = max(length[c], abs(point[i])), max(stiffness[c], weights[i])
        else:
            miss = image[i] - clip(image[i], program.lower[i], program.upper[i])
            reach = 0.0
            for p in range(starts[i], starts[i + 1] if miss != 0 else 0):
                reach += abs(program.entries[p])
            length[c] = max(length[c], abs(miss) / max(reach, 1.0))
    for j in range(width):
        c, gradient = components[j], image[j] + linear[j]
        pinned = point[j] == (program.lower[j] if gradient > 0 else program.upper[j])
        capped[j] = gradient if pinned else 0.0
        force[c] = max(force[c], stiffness[c] * length[c], abs(gradient - capped[j]))
    for j in range(width):
        c = components[j]
        force[c] = force[c] if force[c] > 0 else abs(capped[j])
        if length[c] == 0 and stiffness[c] > 0:
            force[c] = force[c] if force[c] > 0 else stiffness[c]
            length[c] = force[c] / stiffness[c]
        if abs(capped[j]) > _CAP * force[c]:
            linear[j] = math.copysign(_CAP * force[c], capped[j]) - image[j]
        else:
            capped[j] = 0.0
    for j in range(width):
        point[j] /= power_of_two(length[components[j]])
    _mark_residues(system, units, lower, upper)
    rescale(system, length, force)


@step
def _mark_residues(system: System, units: Units, lower: Pointer, upper: Pointer) -> None:
    """A bound that should be 0 often holds what rounding left of it, and that can empty a set.

    Such a bound is tiny by every measure: beside its row, beside x, and beside other bounds.
    """
    pattern, program, most = system.pattern, system.program, 0.0
    for i in range(pattern.width, pattern.linear_end):
        for bound in (abs(lower[i]), abs(upper[i])):
            most = max(most, bound if bound < np.inf else 0.0)
    for i in range(pattern.width, pattern.linear_end):
        length = power_of_two(units.length[pattern.components[i]])
        residue = min(ROUNDING * most / program.unit[i], 1e-10)
        program.residue[i] = min(residue, 1e-10 * length)
        if largest(program.entries, pattern.starts[i], pattern.starts[i + 1]) == 0:
            program.lower[i] *= abs(program.lower[i]) > residue
            program.upper[i] *= abs(program.upper[i]) > residue


@step
def shorten(system: System, units: Units, length: float) -> None:
    """Change every unit of length, and keep the forces."""
    fill(units.length, system.pattern.parts, length)
    fill(units.stiffness, system.pattern.parts, 1.0)
    rescale(system, units.length, units.stiffness)


@step
def finest_length(system: System) -> float:
    """The smallest bound that is not 0, or 1. An answer far below that is itself 0."""
    program, least = system.program, 1.0
    for i in range(system.pattern.size):
        for bound in (abs(program.lower[i]), abs(program.upper[i])):
            least = min(least, bound) if bound > program.residue[i] else least
    return least


@step
def lift_caps(system: System, units: Units, sides: Pointer) -> bool:
    """Whether an entry whose force was capped left its bound. If so, raise the least force."""
    components, least, found = system.pattern.components, units.length, False
    fill(least, system.pattern.parts, np.inf)
    for j in range(system.pattern.width):
        is_fixed = system.program.lower[j] == system.program.upper[j]
        if units.capped[j] != 0 and sides[j] * units.capped[j] >= 0 and not is_fixed:
            least[components[j]], found = min(least[components[j]], abs(units.capped[j])), True
    for c in range(system.pattern.parts):
        units.force[c] = least[c] if least[c] < np.inf else units.force[c]
    return found
