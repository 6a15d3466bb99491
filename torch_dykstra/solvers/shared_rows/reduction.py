"""The dual of a projection onto shared dense rows, and its solution on an active set.

The rows that are active in every sample are eliminated once. What is left is, for each sample, to
minimise `½ yᵀ K y + σ(y)`, where `K` is one Gram matrix and `σ` is the support function of the
rows' intervals. Vectors are `(batch, rows)`.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg.dense import cholesky_ex, inv_ex

_RIDGE = 1e-13
"""Keeps a factor regular however dependent its rows are. Refinement undoes it."""
_DEPENDENT = 1e3 * _RIDGE
"""A row that depends on those before it shows as a squared pivot of little more than the ridge."""
_SHORTEST = 1e-10
"""Of a row's squared length: the remains of a dependent one are noise, not to be scaled up."""
_TINY = 1e-200
"""The squared length that a row of zeros counts for."""


class Reduction(NamedTuple):
    """The work that the batch shares. It depends on the matrix, and on what is eliminated."""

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
    """`eliminated` is a mask of the rows, and `kept` lists those that are active in only some."""
    products = rows @ rows.mT
    squares = products.diagonal()

    def block(mask: Tensor, diagonal: Tensor) -> Tensor:
        return (products * mask.outer(mask)).diagonal_scatter(diagonal + ~mask)

    mask = eliminated.logical_and(squares)  # A row of zeros eliminates nothing.
    pivots = cholesky_ex(block(mask, squares * (1 + _RIDGE))).L.diagonal()
    mask = mask & (pivots.square() > _DEPENDENT * squares)
    inverse = inv_ex(block(mask, squares)).inverse * mask
    identity = torch.eye(len(rows), dtype=rows.dtype, device=rows.device)
    combine = torch.addmm(identity, products, inverse, alpha=-1)[kept]
    reduced = combine @ rows
    scales = reduced.square().sum(1).add(squares[kept], alpha=_SHORTEST).clamp(min=_TINY).rsqrt()
    column = scales[:, None]
    spare = identity[: len(kept), : len(kept)]
    reduced = reduced * column
    gram = reduced @ reduced.mT
    blocks = torch.block_diag(spare, gram.add(spare, alpha=_RIDGE))
    return Reduction(rows, inverse, combine * column, kept, scales, gram, blocks)


def factorise(blocks: Tensor, is_active: Tensor) -> Callable[[Tensor], Tensor]:
    """A solver for each sample's active block. It reads the largest block's size on the host."""
    flags = is_active.long()
    used, index = flags.topk(int(flags.sum(1).max()), sorted=False)
    # A block's active rows are looked up in the second half of `blocks`, its padding in the first.
    place = index.add(used, alpha=is_active.shape[1])
    factor = cholesky_ex(blocks[place[:, :, None], place[:, None]]).L

    def solve(goal: Tensor) -> Tensor:
        own = torch.cholesky_solve((goal.gather(1, index) * used)[..., None], factor)
        return torch.zeros_like(goal).scatter_(1, index, own[..., 0])

    return solve


def solve_on_active_set(
    reduction: Reduction, z: Tensor, is_active: Tensor, goal: Tensor
) -> tuple[Tensor, Tensor]:
    """The point nearest to `z` at which the active rows equal `goal`, and its multipliers."""
    rows, inverse, combine, kept, _, _, blocks = reduction
    solve = factorise(blocks, is_active[:, kept])
    is_inactive = ~is_active
    across, back = rows.mT, combine.mT

    def correct(x: Tensor) -> tuple[Tensor, Tensor]:
        residual = torch.addmm(goal, x, across, beta=-1).masked_fill_(is_inactive, 0)
        step = torch.addmm(residual @ inverse, solve(residual @ back), combine)
        return torch.addmm(x, step, rows, alpha=-1), step

    x, y = correct(z)
    x, refinement = correct(x)
    return x, y + refinement
