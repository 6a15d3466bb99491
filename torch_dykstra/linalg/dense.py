"""Torch's dense factorisations, which Ctrl-C need not wait for.

LAPACK cannot be stopped. So a long call runs on another thread, and is left to finish there.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..jit import threads
from ..runtime.private_torch import is_traced, is_transformed

_LONG = 0.5
"""Seconds. Beside these, a change of thread costs nothing."""
_OVERHEAD = 200
"""A small matrix takes as long for each entry as if its side were longer by this."""


def _factorise(routine: Callable[[Tensor], Any], rate: float, matrix: Tensor) -> Any:
    """`rate` is roughly the seconds for each of `m n²` steps, on one core."""
    # Autograd and the transforms record only what their own thread does.
    if is_traced(matrix) or is_transformed() or matrix.requires_grad or not matrix.is_cpu:
        return routine(matrix)
    seconds = rate * matrix.numel() * (min(matrix.shape[-2:]) + _OVERHEAD)
    if seconds < _LONG:
        return routine(matrix)
    found = []

    def job(_: Any) -> None:
        torch.get_num_threads()  # the first look applies torch's setting to a new thread
        found.append(routine(matrix))

    threads.run(job, 1, seconds)
    return found[0]


cholesky_ex = partial(_factorise, torch.linalg.cholesky_ex, 2e-11)
inv_ex = partial(_factorise, torch.linalg.inv_ex, 1e-10)
eigvalsh = partial(_factorise, torch.linalg.eigvalsh, 1e-10)
eigh = partial(_factorise, torch.linalg.eigh, 2e-10)
svdvals = partial(_factorise, torch.linalg.svdvals, 3e-10)
pinv = partial(_factorise, torch.linalg.pinv, 6e-10)


def symmetric(matrix: Tensor) -> Tensor:
    return (matrix + matrix.mT) / 2
