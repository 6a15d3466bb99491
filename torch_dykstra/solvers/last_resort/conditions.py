"""A program's KKT conditions near a point.

An entry under the entropy is kept as its logarithm, since it may be far too small for a float. A
row of such entries is then a balance of two sums, and its slack is the logarithm of their ratio.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy import sparse

from ...certificates.acceptance import SMALLEST
from .blocks import peak, rows_of, times
from .program import Program

_NEVER = 1e30
"""The logarithmic slack of a row that nothing can break."""
_TINY = 1e-4
"""Of the largest entry: below this, Clarabel leaves an entry few digits."""


class Rows(NamedTuple):
    slack: ndarray
    terms: ndarray
    """The size of what was summed."""
    jacobian: sparse.csr_array
    """Of minus the slack."""


class Conditions:
    """`v` is `x`, with logarithms in place of the entries that are under the entropy."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.abs_P, self.abs_A = abs(program.P), abs(program.A)
        self.At, self.abs_At = program.A.T, self.abs_A.T
        self.is_logarithm = program.entropy > 0
        self.is_balance = times(self.abs_A, 1.0 * self.is_logarithm) > 0
        self.is_balance &= times(self.abs_A, 1.0 * ~self.is_logarithm) == 0
        self.is_balance[:, program.cones.linear :] = False

    def v(self, x: ndarray, y: ndarray) -> ndarray:
        """Clarabel stops far short of a tiny entry's logarithm, which the multipliers give."""
        if not self.is_logarithm.any():
            return x
        logarithm = np.log(x.clip(min=SMALLEST))
        stationary = -(self.program.q + times(self.At, y)) / self.program.entropy
        logarithm = np.where(x < _TINY * peak(x), np.fmin(logarithm, stationary), logarithm)
        return np.where(self.is_logarithm, logarithm, x)

    def x(self, v: ndarray) -> ndarray:
        return np.where(self.is_logarithm, np.exp(v), v) if self.is_logarithm.any() else v

    def stationarity(self, v: ndarray, y: ndarray) -> tuple[ndarray, ndarray]:
        """The Lagrangian's gradient, and the size of its terms."""
        P, q, entropy, _, _, cones = self.program
        gradient = times(P, v) + q + entropy * v + times(self.At, y)
        terms = times(self.abs_P, abs(v)) + abs(q) + entropy * (1 + abs(v))
        return gradient, terms + times(self.abs_At, cones.largest(abs(y)))

    def rows(self, v: ndarray) -> Rows:
        A, b = self.program.A, self.program.b
        x = self.x(v)
        slack = b - times(A, x)
        terms = times(self.abs_A, abs(x)) + abs(b)
        if not self.is_logarithm.any():
            return Rows(slack, terms, A)
        positive, positive_shares = self._logarithm(v, 1)
        negative, negative_shares = self._logarithm(v, -1)
        plain = A.data * np.where(self.is_logarithm, x, 1).flat[A.indices]
        slopes = np.where(
            self.is_balance.flat[rows_of(A)], positive_shares - negative_shares, plain
        )
        jacobian = sparse.csr_array((slopes, A.indices, A.indptr), A.shape)
        slack = np.where(self.is_balance, (negative - positive).clip(-_NEVER, _NEVER), slack)
        terms = np.where(self.is_balance, 1 + times(abs(jacobian), abs(v)), terms)
        return Rows(slack, terms, jacobian)

    def _logarithm(self, v: ndarray, sign: int) -> tuple[ndarray, ndarray]:
        """Of the sum of each row's terms that have this sign; and each term's share of its sum."""
        A, b, rows = self.program.A, self.program.b, rows_of(self.program.A)
        terms = np.log((sign * A.data).clip(min=0)) + v.flat[A.indices]
        sums = np.log((-sign * b).clip(min=0)).ravel()
        np.logaddexp.at(sums, rows, terms)
        return sums.reshape(b.shape), np.nan_to_num(np.exp(terms - sums[rows]))
