"""Steps on the dual of a projection onto shared dense rows, in matrix products alone.

The rows that every sample holds are eliminated once. What is left is, for each sample, to minimise
`½ yᵀ K y + σ(y)`, where `K` is one Gram matrix and `σ` is the support function of `[low, high]`.
Vectors are `(batch, rows)`.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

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
    """What each kept row was multiplied by, so that no eigenvalue of `gram` exceeds 1."""
    gram: Tensor
    blocks: Tensor
    """`gram` with its ridge, beside an identity that pads each sample's block to one size."""


def eliminate(rows: Tensor, eliminated: Tensor, kept: Tensor) -> Reduction:
    """`eliminated` is a mask of the rows, and `kept` lists those that some samples may hold."""
    products = rows @ rows.mT
    squares = products.diagonal()
    mask = eliminated & (squares > 0)
    block = mask & mask[:, None]
    regular = products * block + torch.where(mask, RIDGE * squares, 1).diag()
    identity = torch.eye(len(rows), dtype=rows.dtype, device=rows.device)
    inverse = torch.cholesky_solve(identity, torch.linalg.cholesky_ex(regular).L) * block
    combine = identity[kept] - products[kept] @ inverse
    reduced = combine @ rows
    lengths = reduced.square().sum(1).maximum(1e-10 * squares[kept]).sqrt()
    lengths = torch.where(lengths > 0, lengths, 1)
    reduced = reduced / lengths[:, None]
    gram = reduced @ reduced.mT
    largest = torch.linalg.matrix_norm(gram.matrix_power(8)).clamp(min=1) ** (1 / 8)
    scales = largest.rsqrt() / lengths
    gram, spare = gram / largest, identity[: len(kept), : len(kept)]
    blocks = torch.block_diag(gram.add(spare, alpha=RIDGE / max(len(kept), 1)), spare)
    return Reduction(rows, inverse, combine * scales[:, None], kept, scales, gram, blocks)


def shrink(w: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """The proximal map of `σ`."""
    return w - w.clamp(low, high)


def accelerate(y: Tensor, gram: Tensor, low: Tensor, high: Tensor, steps: int) -> Tensor:
    """Accelerated proximal gradient steps (Beck and Teboulle 2009), of one product each."""
    descent, ahead = torch.eye(len(gram), dtype=gram.dtype, device=gram.device) - gram, y
    for k in range(steps):
        y, before = shrink(ahead @ descent, low, high), y
        ahead = before.lerp(y, 1 + k / (k + 3))
    return y


def factorise(blocks: Tensor, held: Tensor) -> Callable[[Tensor], Tensor]:
    """A solver for each sample's held block. It reads the largest block's size on the host."""
    used, index = held.double().topk(int(held.sum(1).max()), sorted=False)
    place = torch.where(used > 0, index, index + held.shape[1])
    factor = torch.linalg.cholesky_ex(blocks[place[:, :, None], place[:, None]]).L

    def solve(goal: Tensor) -> Tensor:
        own = torch.where(held, goal, 0).gather(1, index)
        own = torch.cholesky_solve(own[..., None], factor)[..., 0]
        return torch.zeros_like(goal).scatter(1, index, own)

    return solve


def tighten(reduction: Reduction, z: Tensor, held: Tensor, goal: Tensor) -> tuple[Tensor, Tensor]:
    """The point nearest to `z` at which the held rows equal `goal`, and its multipliers."""
    rows, inverse, combine, kept, _, _, blocks = reduction
    solve, x, y = factorise(blocks, held[:, kept]), z, z.new_zeros(())
    for _ in range(2):
        miss = torch.where(held, x @ rows.mT - goal, 0)
        step = torch.addmm(miss @ inverse, solve(miss @ combine.mT), combine)
        x, y = torch.addmm(x, step, rows, alpha=-1), y + step
    return x, y
