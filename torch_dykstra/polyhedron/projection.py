"""The projection as a differentiable operator.

With the tight constraints fixed, the projection solves one symmetric linear system. `_Tangent`
solves the same system for another right-hand side, so it is the derivative of both.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from ..autograd import Gradients, Routine, Spec, Tensors
from ..status import Status
from . import routes
from .face import AT_LOWER, AT_UPPER, FALLING, RISING, divide
from .form import Polyhedron, stretch
from .rows import split


class Projected(NamedTuple):
    x: Tensor
    multipliers: Tensor
    """One per row, all blocks joined: `(*batch, rows)`."""
    status: Tensor
    cycles: Tensor


def project(
    z: Tensor,
    polyhedron: Polyhedron,
    axes: int,
    tol: float,
    max_cycles: int,
    start: Tensor | None = None,
    weights: Tensor | None = None,
) -> Projected:
    """Project each sample, the last `axes` axes of `z`. `start` is a guess at the multipliers."""
    if weights is not None:
        return _project_weighted(z, polyhedron, axes, tol, max_cycles, start, weights)
    layout, tensors = polyhedron.flatten()
    inputs = [z, *tensors] if start is None else [z, *tensors, start.detach()]
    spec = (layout, axes, tol, max_cycles, start is not None)
    x, multipliers, _, _, status, cycles = _PROJECTION(spec, inputs)
    for block in polyhedron.blocks:
        if block.matrix.requires_grad:
            # The backward pass then needs x, which the caller may change in place.
            return Projected(x.clone(), multipliers, status, cycles)
    return Projected(x, multipliers, status, cycles)


def _project_weighted(
    z: Tensor,
    polyhedron: Polyhedron,
    axes: int,
    tol: float,
    max_cycles: int,
    start: Tensor | None,
    weights: Tensor,
) -> Projected:
    factors = weights.to(z.device, torch.float64).sqrt()
    stretched = stretch(polyhedron, factors, z)
    rows = count_rows(polyhedron, z.shape, axes)
    if start is not None:
        start = torch.nn.functional.pad(start, (0, count_rows(stretched, z.shape, axes) - rows))
    found = project(z.double() * factors, stretched, axes, tol, max_cycles, start)
    x = found.x / factors
    if polyhedron.lower is not None and polyhedron.upper is not None:
        # Undoing the stretch rounds, and a box must hold bit for bit.
        lower, upper = polyhedron.lower.detach().to(x), polyhedron.upper.detach().to(x)
        x = x.detach().clamp(lower, upper) + (x - x.detach())
    multipliers = found.multipliers[..., :rows].to(z.dtype)
    return Projected(x.to(z.dtype), multipliers, found.status, found.cycles)


def count_rows(polyhedron: Polyhedron, shape: Sequence[int], axes: int) -> int:
    return sum([math.prod(block.shape(shape[-axes:])) for block in polyhedron.blocks])


class _Projection(Routine):
    """Inputs: z, the polyhedron's tensors, and perhaps a start. Outputs: an `Answer`."""

    name = "project_polyhedron"

    def compute(self, spec: Spec, inputs: Tensors) -> Tensors:
        layout, axes, tol, max_cycles, warm = spec
        polyhedron = Polyhedron.unflatten(layout, inputs[1:])
        return routes.solve(
            inputs[0], polyhedron, axes, tol, max_cycles, inputs[-1] if warm else None
        )

    def allocate(self, spec: Spec, inputs: Tensors) -> Tensors:
        z, axes = inputs[0], spec[1]
        batch = z.shape[:-axes]
        rows = (*batch, count_rows(Polyhedron.unflatten(spec[0], inputs[1:]), z.shape, axes))
        return [
            z.new_empty(z.shape),
            z.new_empty(rows),
            *(z.new_empty(shape, dtype=torch.int8) for shape in (rows, z.shape)),
            *(z.new_empty(batch, dtype=torch.int64) for _ in range(2)),
        ]

    def ranks(self, spec: Spec, inputs: Tensors) -> Sequence[int | None]:
        rank = inputs[0].ndim
        start = [rank - spec[1] + 1] if spec[4] else []
        return [rank, *_ranks(Polyhedron.unflatten(spec[0], inputs[1:]), rank), *start]

    def keep(self, spec: Spec, inputs: Tensors, outputs: Tensors, needs: Sequence[bool]) -> Tensors:
        x, multipliers, sides, codes, status, _ = outputs
        _, places = _matrices_alone(spec[0])
        answer = (x, multipliers, status) if True in [needs[i] for i in places] else ()
        return (sides, codes, *[inputs[i] for i in places], *answer)

    def pull_back(
        self, spec: Spec, kept: Tensors, gradients: Gradients, needs: Sequence[bool]
    ) -> Gradients:
        layout, axes = spec[:2]
        (sides, codes), (gradient, targets) = kept[:2], gradients[:2]
        if gradient is None and targets is None:
            return [None] * len(needs)
        (bare, places), (_, _, rated, *_) = _matrices_alone(layout), layout[0]
        face = (sides, codes, *kept[2 : 2 + len(places)])
        gradient, v, mu = _tangent((bare, axes, rated), gradient, targets, face)
        if not any(needs[1:]):
            return [v] + [None] * (len(needs) - 1)

        wanted, shape = Polyhedron.unflatten(layout, needs[1:]), codes.shape
        blocks = Polyhedron.unflatten(bare, kept[2:]).blocks
        pulls = split(mu, blocks, shape)
        slots: list[Tensor | None] = [None] * 5
        if any(wanted[:5]):
            force = gradient - v
            for block, pull in zip(blocks, pulls, strict=True):
                force = force - block.transpose(pull, shape)
            slots = _limit_gradients(force, codes, rated)
        for i, side in enumerate(split(sides, blocks, shape)):
            want, on_matrix = wanted.blocks[i], None
            if want.matrix:
                x, multipliers, status = kept[-3:]
                sound = (status != Status.NOT_FINITE)[(..., *[None] * axes)]
                on_matrix = -blocks[i].outer(pulls[i], torch.where(sound, x, 0))
                held = split(multipliers, blocks, shape)[i]
                on_matrix = on_matrix - blocks[i].outer(held, torch.where(sound, v, 0))
            on_lower = torch.where(side < 0, pulls[i], 0) if want.lower else None
            on_upper = torch.where(side > 0, pulls[i], 0) if want.upper else None
            slots += [on_matrix, on_lower, on_upper, None]
        given = [slot for slot, present in zip(slots, layout[0], strict=True) if present]
        pulled = [v, *given, None][: len(needs)]
        return [each if need else None for each, need in zip(pulled, needs, strict=True)]


def _limit_gradients(force: Tensor, codes: Tensor, rated: bool) -> list[Tensor | None]:
    """The gradients of lower, upper, rise, fall and previous."""

    def where(code: int, values: Tensor) -> Tensor:
        return torch.where(codes & code != 0, values, 0)

    if not rated:
        return [where(AT_LOWER, force), where(AT_UPPER, force), None, None, None]
    on_bounds, on_links = divide(force, codes)
    rise, fall = where(RISING, on_links), where(FALLING, -on_links)
    previous = (rise[..., :1, :] - fall[..., :1, :]).sum(-2)
    return [where(AT_LOWER, on_bounds), where(AT_UPPER, on_bounds), rise, fall, previous]


class _Tangent(Routine):
    """Splits g = v + Aᵀμ + (a force on the limits), where v keeps tight limits tight and A v = h.

    Inputs: g, sides, codes, the matrices, and perhaps h. Outputs: v and μ.
    """

    name = "project_tangent"

    def compute(self, spec: Spec, inputs: Tensors) -> Tensors:
        layout, axes, rated, aimed = spec
        gradient, sides, codes = inputs[:3]
        blocks = Polyhedron.unflatten(layout, inputs[3:]).blocks
        targets = inputs[-1] if aimed else None
        return routes.tangent(gradient, targets, sides, codes, blocks, axes, rated)

    def allocate(self, spec: Spec, inputs: Tensors) -> Tensors:
        gradient, sides = inputs[:2]
        rows = (*gradient.shape[: -spec[1]], sides.shape[-1])
        return [gradient.new_empty(gradient.shape), gradient.new_empty(rows)]

    def ranks(self, spec: Spec, inputs: Tensors) -> Sequence[int | None]:
        rank = inputs[0].ndim
        rows = rank - spec[1] + 1
        matrices = _ranks(Polyhedron.unflatten(spec[0], inputs[3:]), rank)
        return [rank, rows, rank, *matrices, rows][: len(inputs)]

    def keep(self, spec: Spec, inputs: Tensors, outputs: Tensors, needs: Sequence[bool]) -> Tensors:
        return (*inputs[1 : len(inputs) - spec[3]], *outputs)

    def pull_back(
        self, spec: Spec, kept: Tensors, gradients: Gradients, needs: Sequence[bool]
    ) -> Gradients:
        if gradients[0] is None and gradients[1] is None:
            return [None] * len(needs)
        (sides, codes), (v, mu) = kept[:2], kept[-2:]
        blocks = Polyhedron.unflatten(spec[0], kept[2:]).blocks
        face = (sides, codes.expand(v.shape), *kept[2:-2])
        _, p, q = _tangent(spec[:3], gradients[0], gradients[1], face)
        pulled: list[Tensor | None] = [p, None, None]
        pairs = zip(blocks, split(mu, blocks, v.shape), split(q, blocks, v.shape), strict=True)
        for block, first, second in pairs:
            wanted = needs[len(pulled)]
            pulled.append(-block.outer(first, p) - block.outer(second, v) if wanted else None)
            pulled += [None] * (block.indices is not None)
        return [*pulled, q][: len(needs)]


def _tangent(
    spec: Spec, gradient: Tensor | None, targets: Tensor | None, face: Tensors
) -> tuple[Tensor, Tensor, Tensor]:
    """`face` is the sides, the codes and the matrices."""
    if gradient is None:
        assert targets is not None
        gradient = targets.new_zeros(face[1].shape)
    inputs = [gradient, *face] if targets is None else [gradient, *face, targets]
    v, mu = _TANGENT((*spec, targets is not None), inputs)
    return gradient, v, mu


@lru_cache(maxsize=256)
def _matrices_alone(layout: Spec) -> tuple[Spec, tuple[int, ...]]:
    """The layout of the matrices, and their places among the projection's inputs."""
    numbered = Polyhedron.unflatten(layout, range(1, len(layout[0]) + 1))
    blocks = tuple(block._replace(lower=None, upper=None) for block in numbered.blocks)
    bare, places = Polyhedron(blocks=blocks).flatten()
    return bare, tuple(map(int, places))


def _ranks(polyhedron: Polyhedron, rank: int) -> list[int | None]:
    ranks: list[int | None] = [rank, rank, rank, rank, rank - 1]
    for block in polyhedron.blocks:
        rows = rank - block.span + 1
        ranks += [rows + (block.indices is None), rows, rows, None]
    return [r for r, slot in zip(ranks, polyhedron.slots(), strict=True) if slot is not None]


_PROJECTION, _TANGENT = _Projection(), _Tangent()
