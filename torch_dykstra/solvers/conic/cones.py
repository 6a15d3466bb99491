"""Second-order cones ‖s[1:]‖ ≤ s[0], each over the places `start` to `end` of a vector.

Both of our Newton methods give a cone's block of H one form. For a unit vector u, it has one
eigenvalue along the cone's ray (1, u), one along its normal (1, -u), and a third across both.
The interior-point method's scaling is Nesterov and Todd's, as in Vandenberghe (2010).
"""

import math

from numpy import ndarray

from ...jit.compiler import inline, step
from ...jit.pointers import Pointer
from .kkt import RIGID, Pattern, Program

_STIFFEST = 1e8


@step
def tail_dot(a: Pointer, b: Pointer, start: int, end: int) -> float:
    result = 0.0
    for i in range(start + 1, end):
        result += a[i] * b[i]
    return result


@inline
def _size(s: Pointer, start: int, end: int) -> float:
    norm = math.sqrt(tail_dot(s, s, start, end))
    return math.sqrt((s[start] - norm) * (s[start] + norm))


@step
def set_block(
    pattern: Pattern,
    program: Program,
    cone: int,
    start: int,
    end: int,
    axis: Pointer,
    eigenvalues: tuple[float, float, float],
    delta: float,
) -> None:
    """u is along the tail of `axis`. The eigenvalues are in falling order: ray, across, normal."""
    (ray, across, normal), norm = eigenvalues, math.sqrt(tail_dot(axis, axis, start, end))
    up, down = 1.0 * (ray > across), math.sqrt(max(across - normal, 0.0) / 2)
    for i in range(start, end):
        u = 1.0 if i == start else axis[i] / norm if norm > 0 else 0.0
        at = 2 * (i - pattern.linear_end)
        program.border[at], program.border[at + 1] = up * u, down * (u if i == start else -u)
        program.diagonal[i] = -across - delta
    at = pattern.size + 2 * cone
    program.diagonal[at] = 2 / (ray - across) if ray > across else 1.0
    program.diagonal[at + 1] = -1.0


@step
def linearise(
    pattern: Pattern,
    program: Program,
    cones: ndarray,
    point: Pointer,
    image: Pointer,
    goal: Pointer,
    delta: float,
) -> None:
    """Split each value plus its multiplier between the cone and its polar (Moreau).

    The multiplier becomes the polar part, `goal` the move that takes the value to the cone's
    face, and H is J / (1 - J) for the Jacobian J of the projection.
    """
    for c in range(len(cones) - 1):
        start, end = cones[c], cones[c + 1]
        for i in range(start, end):
            goal[i] = program.lower[i] - image[i]
        multiplier, value = point[start], -goal[start]
        square, pull, push = 0.0, 0.0, 0.0
        for i in range(start + 1, end):
            both = point[i] - goal[i]
            square, pull, push = square + both**2, pull + point[i] * both, push - goal[i] * both
        height, norm = multiplier + value, math.sqrt(square)
        if norm <= height:
            eigenvalues = (RIGID, RIGID, RIGID)
            for i in range(start, end):
                point[i] = goal[i] = 0.0
        elif norm <= -height:
            eigenvalues = (0.0, 0.0, 0.0)
        else:
            # The value's rounding must not reach a multiplier that is far smaller.
            force, miss = pull / norm - multiplier, push / norm - value
            force = (force + (miss if abs(miss) > 1e-6 * force else 0.0)) / 2
            across = min((norm + height) / (norm - height), _STIFFEST)
            eigenvalues, along = (across + _STIFFEST, across, 0.0), (value + push / norm) / 2
            goal[start], point[start] = goal[start] + along, -force
            for i in range(start + 1, end):
                u = (point[i] - goal[i]) / norm
                goal[i], point[i] = goal[i] + along * u, force * u
        set_block(pattern, program, c, start, end, point, eigenvalues, delta)


@step
def subtract_blocks(
    pattern: Pattern,
    program: Program,
    cones: ndarray,
    diagonal: Pointer,
    point: Pointer,
    residual: Pointer,
) -> None:
    """The cones' part of the KKT product, with an infinite eigenvalue along each ray."""
    for c in range(len(cones) - 1):
        ray = pattern.size + 2 * c
        residual[ray], residual[ray + 1] = 0.0, point[ray + 1]
        for i in range(cones[c], cones[c + 1]):
            at = 2 * (i - pattern.linear_end)
            up, down = program.border[at], program.border[at + 1]
            residual[i] -= diagonal[i] * point[i] + up * point[ray] + down * point[ray + 1]
            residual[ray] -= up * point[i]
            residual[ray + 1] -= down * point[i]


@step
def scale(slack: Pointer, force: Pointer, start: int, end: int, w: Pointer) -> float:
    """The scaling W with W force = W⁻¹ slack, as a point `w` of size 1 and a factor."""
    a, b = _size(slack, start, end), _size(force, start, end)
    product = slack[start] * force[start] + tail_dot(slack, force, start, end)
    twice = math.sqrt(2 + 2 * product / (a * b))
    for i in range(start, end):
        w[i] = (slack[i] / a + (force[i] if i == start else -force[i]) / b) / twice
    return math.sqrt(a / b)


@step
def apply(w: Pointer, factor: float, start: int, end: int, v: Pointer, out: Pointer) -> None:
    """W v, which may overwrite v."""
    inner, head = tail_dot(w, v, start, end), v[start]
    out[start] = factor * (w[start] * head + inner)
    for i in range(start + 1, end):
        out[i] = factor * (v[i] + w[i] * (head + inner / (1 + w[start])))


@step
def divide(v: Pointer, by: Pointer, start: int, end: int) -> None:
    """Undo the Jordan product with `by`, in place."""
    size = _size(by, start, end)
    v[start] = (by[start] * v[start] - tail_dot(by, v, start, end)) / (size * size)
    for i in range(start + 1, end):
        v[i] = (v[i] - v[start] * by[i]) / by[start]


@step
def approach(s: Pointer, move: Pointer, start: int, end: int) -> float:
    """The inverse of the longest step from `s` that stays in the cone, or less than 0."""
    size = _size(s, start, end)
    head = (s[start] * move[start] - tail_dot(s, move, start, end)) / size
    along, square = (head + move[start]) / (s[start] + size), 0.0
    for i in range(start + 1, end):
        square += (move[i] - along * s[i]) ** 2
    return (math.sqrt(square) - head) / size
