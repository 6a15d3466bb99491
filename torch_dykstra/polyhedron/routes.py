"""Choosing a solver for a polyhedron: tensors in, tensors out, and no graph."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..backends import any_set, uses_kernels
from ..status import Status
from . import compiled, general, limits
from .face import BOXED, Answer, average
from .form import Polyhedron
from .rows import Rows
from .stack import pick, select, spread, stack, stack_matrices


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

    points, precision = _flatten(z, batch).double(), torch.finfo(z.dtype).eps
    start = None if start is None else _flatten(start, batch).double()
    if uses_kernels(z):
        answer = _by_kernels(points, polyhedron, batch, start, tol, precision, max_cycles)
    else:
        stacked = stack(polyhedron, batch, sample)
        found = general.solve(points, stacked, start, tol, precision, max_cycles)
        answer = Answer._make(field.contiguous() for field in found)
    if z.dtype != torch.float64:
        answer = Answer(answer.x.to(z.dtype), answer.multipliers.to(z.dtype), *answer[2:])
    return answer if len(batch) == 1 else Answer._make([_unflatten(f, batch) for f in answer])


def _by_kernels(
    z: Tensor,
    polyhedron: Polyhedron,
    batch: Sequence[int],
    start: Tensor | None,
    tol: float,
    precision: float,
    max_cycles: int,
) -> Answer:
    sample, boxed, accuracy = z.shape[1:], polyhedron.lower is not None, max(1e-3 * tol, 1e-14)
    ready = _is_ready(polyhedron.blocks, batch, sample, boxed)
    given = polyhedron if ready else stack(polyhedron, batch, sample)
    if ready or compiled.dense.suits(given.blocks[0], boxed):
        # Rows that the caller's rounding made inconsistent need only hold to that rounding.
        answer = compiled.dense.solve(z, given, start, max(accuracy, min(tol, 8 * precision)))
    else:
        answer = compiled.sparse.solve(z, given, start, accuracy, max_cycles)
    if any_set(answer.status):
        stacked = stack(polyhedron, batch, sample) if ready else given
        for samples in _leftovers(answer.status, stacked.blocks[0], sample):
            # From a cold start, since a kernel's failure may be the warm start's fault.
            rest = select(stacked, samples)
            found = general.solve(z[samples], rest, None, tol, precision, max_cycles)
            for whole, part in zip(answer, found, strict=True):
                whole[samples] = part
    return answer


def _is_ready(
    blocks: Sequence[Rows], batch: Sequence[int], sample: Sequence[int], boxed: bool
) -> bool:
    """Whether the dense kernel can do without stacking, which costs more than a small solve."""
    return len(batch) <= len(sample) == len(blocks) == 1 and compiled.dense.suits(blocks[0], boxed)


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
    each = rows.matrix[0].numel() + 8 * math.prod(sample)
    return unsolved.nonzero()[:, 0].split(max(1, 2**20 // each))


def _solve_limits(
    z: Tensor, polyhedron: Polyhedron, axes: int, tol: float
) -> tuple[Tensor, Tensor, Tensor]:
    if z.numel() == 0:
        status = z.new_zeros(z.shape[:-axes], dtype=torch.int64)
        return z.new_empty(z.shape), z.new_zeros(z.shape, dtype=torch.int8), status
    if uses_kernels(z):
        x, codes, status = compiled.limits.project(z, polyhedron, tol)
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

    g, precision = _flatten(gradient, batch).double(), torch.finfo(gradient.dtype).eps
    codes, sides = _flatten(codes, batch), _flatten(sides, batch)
    h = None if targets is None else spread(targets, batch, (height,))
    if uses_kernels(g):
        v, mu = _tangent_by_kernels(g, h, sides, codes, blocks, batch, rated, precision)
    else:
        rows = stack_matrices(blocks, batch, sample, rated)
        v, mu = general.tangent(g, h, sides, codes, rows, rated, precision)
    if gradient.dtype != torch.float64:
        v, mu = v.to(gradient.dtype), mu.to(gradient.dtype)
    return (v, mu) if len(batch) == 1 else (_unflatten(v, batch), _unflatten(mu, batch))


def _tangent_by_kernels(
    g: Tensor,
    h: Tensor | None,
    sides: Tensor,
    codes: Tensor,
    blocks: Sequence[Rows],
    batch: Sequence[int],
    rated: bool,
    precision: float,
) -> tuple[Tensor, Tensor]:
    sample, boxed = g.shape[1:], any_set(codes)
    ready = _is_ready(blocks, batch, sample, boxed)
    rows = blocks[0] if ready else stack_matrices(blocks, batch, sample, rated)
    if ready or compiled.dense.suits(rows, boxed):
        v, mu, unsolved = compiled.dense.tangent(g, h, sides, codes, rows, boxed, precision)
    else:
        v, mu, unsolved = compiled.sparse.tangent(g, h, sides, codes, rows, rated, precision)
    if np.count_nonzero(unsolved):
        rows = stack_matrices(blocks, batch, sample, rated) if ready else rows
        for samples in _leftovers(torch.from_numpy(unsolved), rows, sample):
            (own,) = select(Polyhedron(blocks=(rows,)), samples).blocks
            face = (pick(h, samples), sides[samples], codes[samples], own)
            v[samples], mu[samples] = general.tangent(g[samples], *face, rated, precision)
    return v, mu


def _along_limits(gradient: Tensor, codes: Tensor, rated: bool) -> Tensor:
    if uses_kernels(gradient) and gradient.numel():
        return compiled.limits.average(gradient, codes, rated)
    if rated and gradient.numel():
        return average(gradient, codes).contiguous()
    return gradient.masked_fill(codes & BOXED != 0, 0).contiguous()
