"""Steps on the dual of a projection onto shared dense rows, in matrix products alone.

The rows that every sample holds are eliminated once. What is left is, for each sample, to minimise
`½ yᵀ K y + σ(y)`, where `K` is one Gram matrix and `σ` is the support function of `[low, high]`.
Vectors are `(batch, rows)`.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg.dense import cholesky_ex, inv_ex

RIDGE = 1e-13
"""Keeps a factor regular however dependent its rows are. Refinement undoes it."""


class Reduction(NamedTuple):
    """The shared work, which depends on the matrix alone."""

    rows: Tensor
    inverse: Tensor
    """Of the eliminated rows' Gram matrix, with zeros for the other rows."""
    combine: Tensor
    """`combine @ rows` are the kept rows, less their parts along the eliminated ones."""
    kept: Tensor
    scales: Tensor
    """What each kept row was multiplied by, to give it unit length."""
    gram: Tensor
    blocks: Tensor
    """An identity that pads each sample's block to one size, and then `gram` with its ridge."""


def eliminate(rows: Tensor, eliminated: Tensor, kept: Tensor) -> Reduction:
    """`eliminated` is a mask of the rows, and `kept` lists those that some samples may hold."""
    products = rows @ rows.mT
    squares = products.diagonal()

    def block(mask: Tensor, diagonal: Tensor) -> Tensor:
        return (products * mask.outer(mask)).diagonal_scatter(diagonal + ~mask)

    # A row that depends on those before it shows as a pivot of little more than the ridge.
    mask = eliminated.logical_and(squares)
    pivots = cholesky_ex(block(mask, squares * (1 + RIDGE))).L.diagonal()
    mask = mask & (pivots.square() > 1e3 * RIDGE * squares)
    inverse = inv_ex(block(mask, squares)).inverse * mask
    identity = torch.eye(len(rows), dtype=rows.dtype, device=rows.device)
    combine = torch.addmm(identity, products, inverse, alpha=-1)[kept]
    reduced = combine @ rows
    scales = reduced.square().sum(1).add(squares[kept], alpha=1e-10).clamp(min=1e-200).rsqrt()
    column, spare = scales[:, None], identity[: len(kept), : len(kept)]
    reduced = reduced * column
    gram = reduced @ reduced.mT
    blocks = torch.block_diag(spare, gram.add(spare, alpha=RIDGE))
    return Reduction(rows, inverse, combine * column, kept, scales, gram, blocks)


def largest_eigenvalue(gram: Tensor) -> Tensor:
    """A close upper bound."""
    return torch.linalg.vector_norm(gram.matrix_power(8)).clamp(min=1) ** (1 / 8)


def shrink(w: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """The proximal map of `σ`."""
    return w - w.clamp(low, high)


def accelerate(y: Tensor, gram: Tensor, low: Tensor, high: Tensor, steps: int) -> Tensor:
    """Accelerated proximal gradient steps (Beck and Teboulle 2009), of one product each.

    No eigenvalue of `gram` may exceed 1.
    """
    descent, ahead = torch.eye(len(gram), dtype=gram.dtype, device=gram.device) - gram, y
    for k in range(steps):
        y, before = shrink(ahead @ descent, low, high), y
        ahead = before.lerp(y, 1 + k / (k + 3))
    return y


def factorise(blocks: Tensor, held: Tensor) -> Callable[[Tensor], Tensor]:
    """A solver for each sample's held block. It reads the largest block's size on the host."""
    flags = held.long()
    used, index = flags.topk(int(flags.sum(1).max()), sorted=False)
    place = index.add(used, alpha=held.shape[1])
    factor = cholesky_ex(blocks[place[:, :, None], place[:, None]]).L

    def solve(goal: Tensor) -> Tensor:
        own = torch.cholesky_solve((goal.gather(1, index) * used)[..., None], factor)
        return torch.zeros_like(goal).scatter_(1, index, own[..., 0])

    return solve


def tighten(reduction: Reduction, z: Tensor, held: Tensor, goal: Tensor) -> tuple[Tensor, Tensor]:
    """The point nearest to `z` at which the held rows equal `goal`, and its multipliers."""
    rows, inverse, combine, kept, _, _, blocks = reduction
    solve, free, across, back = factorise(blocks, held[:, kept]), ~held, rows.mT, combine.mT

    def correct(x: Tensor) -> tuple[Tensor, Tensor]:
        miss = torch.addmm(goal, x, across, beta=-1).masked_fill_(free, 0)
        step = torch.addmm(miss @ inverse, solve(miss @ back), combine)
        return torch.addmm(x, step, rows, alpha=-1), step

    x, y = correct(z)
    x, refinement = correct(x)
    return x, y + refinement
