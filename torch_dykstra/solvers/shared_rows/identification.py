"""Finding each sample's active set, on the dual that the reduction leaves."""

import torch
from torch import Tensor

from .reduction import Reduction, factorise

_GRADIENT_STEPS = 22
"""Before the first guess. Each later round of them is twice as long."""
_ROUNDS = 3
_GUESSES = 4
"""Active-set steps in a round. They converge in a few or may cycle, so more would not help."""
_SETTLED = 1e-10
"""A relative change of the multipliers below this means that the active set stood."""
_POWER = 8
"""The Frobenius norm of this power bounds the largest eigenvalue to within a small factor."""


def identify(
    reduction: Reduction, z: Tensor, lower: Tensor, upper: Tensor, budget: int
) -> tuple[Tensor, Tensor]:
    """The signs of the multipliers, and the guesses that they took."""
    values = _values_on_equalities(reduction, z, upper)
    # With the origin at that projection, the kept rows' values are -K y.
    low, high = ((bound - values)[:, reduction.kept] * reduction.scales for bound in (lower, upper))
    # Scaling the matrix scales only the multipliers, and makes a gradient step of 1 safe.
    scaled_gram = reduction.gram / _eigenvalue_bound(reduction.gram)
    pending = torch.arange(len(z), device=z.device)
    guesses = torch.ones_like(pending)
    y = torch.zeros_like(low)
    found = torch.zeros_like(low)
    for step in range(min(_ROUNDS * _GUESSES, budget) if len(reduction.kept) else 0):
        if step % _GUESSES == 0:
            steps = _GRADIENT_STEPS * 2 ** (step // _GUESSES)
            guess = y = _accelerate(y, scaled_gram, low, high, steps)
            bound = torch.where(guess > 0, high, low).nan_to_num(0, 0, 0)
        guess, bound, has_moved = _active_set_step(reduction, guess, bound, low, high)
        found[pending] = guess
        (left,) = has_moved.nonzero(as_tuple=True)
        if not len(left):
            break
        y, guess, bound, low, high, pending = (
            t[left] for t in (y, guess, bound, low, high, pending)
        )
        guesses.index_fill_(0, pending, min(step + 2, budget))
    return torch.zeros_like(values).index_copy_(1, reduction.kept, found.sign()), guesses


def _values_on_equalities(reduction: Reduction, z: Tensor, upper: Tensor) -> Tensor:
    """The rows' values at the projection of `z` onto the eliminated rows."""
    transposed = reduction.rows.mT
    values = z @ transposed
    response = reduction.inverse @ reduction.rows @ transposed
    return torch.addmm(values, (upper - values).nan_to_num(0, 0, 0), response)


def _eigenvalue_bound(gram: Tensor) -> Tensor:
    return torch.linalg.vector_norm(gram.matrix_power(_POWER)).clamp(min=1) ** (1 / _POWER)


def _accelerate(y: Tensor, gram: Tensor, low: Tensor, high: Tensor, steps: int) -> Tensor:
    """Each step is one product. No eigenvalue of `gram` may exceed 1."""
    descent = torch.eye(len(gram), dtype=gram.dtype, device=gram.device) - gram
    ahead = y
    for k in range(steps):
        before = y
        w = ahead @ descent
        y = w - w.clamp(low, high)  # the proximal map of σ
        ahead = before.lerp(y, 1 + k / (k + 3))  # Nesterov's momentum
    return y


def _active_set_step(
    reduction: Reduction, guess: Tensor, bound: Tensor, low: Tensor, high: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Put the guessed rows on `bound`. Gives the next guess, its bounds, and where it differs."""
    negated = factorise(reduction.blocks, guess != 0)(bound)  # -y
    shifted = torch.addmm(negated, negated, reduction.gram, beta=-1)  # the rows' values, plus y
    bound = shifted.clamp(low, high)
    guess = shifted - bound
    return guess, bound, (guess + negated).norm(dim=1) > _SETTLED * bound.norm(dim=1)
