"""A cone's condition s = Π(s + y), linearised for a semismooth Newton step.

The sum of the value s and the multiplier y is split between the cone and its polar (Moreau). The
multiplier becomes the polar part. The residual is the move that takes the value to the other part.
The cone's block of H is J / (1 - J), for the Jacobian J of the projection Π.
"""

import math

from numpy import ndarray

from ...jit.compiler import inline, step
from ...jit.pointers import Pointer
from . import kkt
from .cones import Cone, Eigenvalues, cone_at
from .kkt import RIGID, System
from .program import Iterate

_STIFFEST = 1e8
"""In place of an infinite eigenvalue, which the factorisation could not take."""
_NEGLIGIBLE = 1e-6
"""A violation this far below the multiplier is left out of it, since it may be only rounding."""


@step
def linearise(system: System, cones: ndarray, iterate: Iterate, delta: float) -> None:
    """From the iterate's image. The residual is left in its `move`."""
    y = iterate.point
    residual = iterate.move
    for number in range(len(cones) - 1):
        cone = cone_at(cones, number)
        for i in range(cone.start, cone.end):
            residual[i] = system.program.lower[i] - iterate.image[i]
        kkt.set_cone(system, cone, y, _split(cone, y, residual), delta)


@inline
def _split(cone: Cone, y: Pointer, residual: Pointer) -> Eigenvalues:
    """On entry `residual` is -s."""
    head = cone.start
    square = y_along = s_along = 0.0
    for i in range(head + 1, cone.end):
        both = y[i] - residual[i]
        square += both * both
        y_along += y[i] * both
        s_along -= residual[i] * both
    norm = math.sqrt(square)
    height = y[head] - residual[head]

    if norm <= height:  # The sum is in the cone, which is not active.
        for i in range(head, cone.end):
            y[i] = residual[i] = 0.0
        return Eigenvalues(RIGID, RIGID, RIGID)
    if norm <= -height:  # It is in the polar cone, so the value belongs at the apex.
        return Eigenvalues(0.0, 0.0, 0.0)

    # The two parts are `on_ray` (1, u) and `on_normal` (-1, u), with u along the sum's tail.
    on_ray = (s_along / norm - residual[head]) / 2
    on_normal = (y_along / norm - y[head]) / 2
    violation = (s_along / norm + residual[head]) / 2
    if abs(violation) > _NEGLIGIBLE * on_normal:
        on_normal += violation
    residual[head] += on_ray
    y[head] = -on_normal
    for i in range(head + 1, cone.end):
        u = (y[i] - residual[i]) / norm
        residual[i] += on_ray * u
        y[i] = on_normal * u
    across = min((norm + height) / (norm - height), _STIFFEST)
    return Eigenvalues(across + _STIFFEST, across, 0.0)
