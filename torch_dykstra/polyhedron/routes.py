"""Choosing a solver for a polyhedron: tensors in, tensors out, and no graph."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..backends import any_set, uses_kernels
from ..status import Status
from . import compiled, general, limits
from .face import BOXED, Answer, average
from .form import Polyhedron
from .rows import Rows
from .stack import filled, select, spread, stack, stack_matrices


def solve(
    z: Tensor,
    polyhedron: Polyhedron,
    axes: int,
    tol: float,
    max_cycles: int,
    start: Tensor | None,
) -> Answer:
    batch, sample = z.shape[:-axes], z.shape[-axes:]
    height = sum([math.prod(block.shape(sample)) for block in polyhedron.blocks])
    if height == 0 or z.numel() == 0:
        x, codes, status = _solve_limits(z, polyhedron, axes, tol)
        rows = (*batch, height)
        none, sides = z.new_zeros(rows), z.new_zeros(rows, dtype=torch.int8)
        return Answer(x, none, sides, codes, status, torch.ones_like(status))

    stacked, precision = stack(polyhedron, batch, sample), torch.finfo(z.dtype).eps
    points = _flatten(z, batch).double()
    start = None if start is None else _flatten(start, batch).double()
    if uses_kernels(z):
        answer = compiled.solve(points, stacked, start, tol, precision, max_cycles)
        for samples in _leftovers(answer.status, stacked.blocks[0], sample):
            # From a cold start, since a kernel's failure may be the warm start's fault.
            rest = select(stacked, samples)
            found = general.solve(points[samples], rest, None, tol, precision, max_cycles)
            for whole, part in zip(answer, found, strict=True):
                whole[samples] = part
    else:
        found = general.solve(points, stacked, start, tol, precision, max_cycles)
        answer = Answer._make(field.contiguous() for field in found)
    if z.dtype != torch.float64:
        answer = Answer(answer.x.to(z.dtype), answer.multipliers.to(z.dtype), *answer[2:])
    return answer if len(batch) == 1 else Answer._make([_unflatten(f, batch) for f in answer])


def _flatten(tensor: Tensor, batch: Sequence[int]) -> Tensor:
    """Contiguous, with one batch axis."""
    if len(batch) != 1:
        tensor = tensor.reshape(-1, *tensor.shape[len(batch) :])
    return tensor.contiguous()


def _unflatten(tensor: Tensor, batch: Sequence[int]) -> Tensor:
    # Detached, or autograd would take it for a view, and forbid changing it in place.
    return tensor.view((*batch, *tensor.shape[1:])).detach()


def _leftovers(unsolved: Tensor, rows: Rows, sample: Sequence[int]) -> Sequence[Tensor]:
    """The samples that a kernel could not vouch for, in groups of bounded memory."""
    if not any_set(unsolved):
        return ()
    each = rows.matrix[0].numel() + 8 * math.prod(sample)
    return unsolved.nonzero()[:, 0].split(max(1, 2**20 // each))


def _solve_limits(
    z: Tensor, polyhedron: Polyhedron, axes: int, tol: float
) -> tuple[Tensor, Tensor, Tensor]:
    if z.numel() == 0:
        status = z.new_zeros(z.shape[:-axes], dtype=torch.int64)
        return z.new_empty(z.shape), z.new_zeros(z.shape, dtype=torch.int8), status
    if uses_kernels(z):
        x, codes, status = compiled.project_limits(z, polyhedron, tol)
    elif polyhedron.rise is not None:
        x, codes, status = limits.project(z, polyhedron, tol)
    else:  # A box is a plan of one step.
        lower, upper = (
            t if t is None else torch.atleast_1d(t)[..., None, :] for t in polyhedron[:2]
        )
        x, codes, status = limits.project(z.unsqueeze(-2), Polyhedron(lower, upper), tol)
        x, codes = x.squeeze(-2).detach(), codes.squeeze(-2).detach()
    if status.ndim > z.ndim - axes:
        status = status.flatten(z.ndim - axes).amax(-1)
    if not uses_kernels(z) or any_set(status):
        failure = status[(..., *[None] * axes)]
        lost = (failure == Status.INFEASIBLE) & ~(x.abs() < 1e30)
        x = torch.where(lost, z, x).masked_fill(failure == Status.NOT_FINITE, math.nan).contiguous()
        codes = codes.masked_fill(failure == Status.NOT_FINITE, 0)
    return x, codes, status


def tangent(
    gradient: Tensor,
    targets: Tensor | None,
    sides: Tensor,
    codes: Tensor,
    blocks: Sequence[Rows],
    axes: int,
    rated: bool,
) -> tuple[Tensor, Tensor]:
    batch, sample, height = gradient.shape[:-axes], gradient.shape[-axes:], sides.shape[-1]
    # Under vmap, many gradients meet one face.
    if codes.shape != gradient.shape or sides.shape[:-1] != batch:
        codes, sides = codes.expand(gradient.shape), sides.expand(*batch, height)
    if height == 0 or gradient.numel() == 0:
        return _along_limits(gradient, codes, rated), gradient.new_zeros(*batch, height)

    rows, precision = stack_matrices(blocks, batch, sample, rated), torch.finfo(gradient.dtype).eps
    g = _flatten(gradient, batch).double()
    codes, sides = _flatten(codes, batch), _flatten(sides, batch)
    h = filled((1, height), 0.0, g) if targets is None else spread(targets, batch, (height,))
    if uses_kernels(g):
        v, mu, unsolved = compiled.tangent(g, h, sides, codes, rows, rated, precision)
        for samples in _leftovers(unsolved, rows, sample):
            (own,) = select(Polyhedron(blocks=(rows,)), samples).blocks
            face = (h.expand(len(g), -1)[samples], sides[samples], codes[samples], own)
            v[samples], mu[samples] = general.tangent(g[samples], *face, rated, precision)
    else:
        v, mu = general.tangent(g, h, sides, codes, rows, rated, precision)
        mu = mu.contiguous()
    if gradient.dtype != torch.float64:
        v, mu = v.to(gradient.dtype), mu.to(gradient.dtype)
    return (v, mu) if len(batch) == 1 else (_unflatten(v, batch), _unflatten(mu, batch))


def _along_limits(gradient: Tensor, codes: Tensor, rated: bool) -> Tensor:
    if uses_kernels(gradient) and gradient.numel():
        return compiled.average(gradient, codes, rated)
    if rated and gradient.numel():
        return average(gradient, codes).contiguous()
    return gradient.masked_fill(codes & BOXED != 0, 0).contiguous()
