"""The KKT system on an answer's face, by iterative refinement of its regularised factors."""

import numpy as np
from numpy import ndarray

from ...jit.compiler import step
from ...jit.pointers import Pointer
from ...linalg import ldl
from . import cones as soc
from . import kkt
from .kkt import RIGID, System, fill, largest
from .semismooth import EXACT, LAST_DELTA, Face, set_diagonal


@step
def refine(
    system: System, cones: ndarray | None, face: Face, answer: Pointer, goal: Pointer
) -> bool:
    """Whether `face.point` was brought to (v, μ). `goal` is (g, h), with entries of at most 1."""
    width, size, diagonal = system.pattern.width, system.pattern.size, system.program.diagonal
    point, image, terms, move, sides = face.point, face.image, face.terms, face.move, face.sides
    if cones is not None:
        kkt.multiply(system, answer, image)
        soc.linearise(system.pattern, system.program, cones, answer, image, move, 0.0)
        kkt.copy(diagonal, answer, size)
    for vector in (point, image, terms):
        fill(vector, system.symbolic.size, 0.0)
    (delta, rho), last, stale = kkt.regularisation(system, 0.0), np.inf, True
    for _ in range(40):
        if stale:
            set_diagonal(system, sides, delta, rho)
            for i in range(system.pattern.linear_end, size):
                diagonal[i] = answer[i] - delta
        for i in range(size):
            move[i] = goal[i] - image[i] if abs(diagonal[i]) < RIGID else 0.0
        if cones is not None:
            soc.subtract_blocks(system.pattern, system.program, cones, answer, point, move)
        entry, row = largest(move, 0, width), largest(move, width, system.symbolic.size)
        error = max(entry / (1 + largest(terms, 0, width)), row / (1 + largest(terms, width, size)))
        if error <= EXACT:
            break
        if error > 0.1 * last and (rho if entry > row else delta) > LAST_DELTA and not stale:
            delta, rho, stale = (
                (delta, rho / 100, True) if entry > row else (delta / 100, rho, True)
            )
            continue
        if error > 0.8 * last and not stale:
            break
        if stale:
            kkt.factorise(system)
        ldl.solve(system.symbolic, system.factor, move)
        for i in range(system.symbolic.size):
            point[i] += move[i] if abs(diagonal[i]) < RIGID else 0.0
        kkt.evaluate(system, point, image, terms)
        last, stale = error, False
    return error <= 1e-10 and max(entry, row) <= 1e-5
