"""Projection problems as plain matrices, the form that peers and oracles take."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

Array = NDArray[np.float64]
# Sparse (m, n) where the batch shares it, dense (batch, m, n) where each problem has its own.
Matrix: TypeAlias = sparse.csr_array | Array


class Answer(NamedTuple):
    """Each problem's projection `x`, and the gradient of `cotangent · x` in `z`."""

    x: Array
    gradient: Array


class ConicForm(NamedTuple):
    """`A x ≤ b`, with equality in the first `equalities` rows."""

    A: Matrix
    b: Array
    equalities: int


@dataclass(frozen=True)
class Problems:
    """A batch of points to project onto `lower ≤ A x ≤ upper`, `box_lower ≤ x ≤ box_upper`.

    Which bounds are infinite, and which rows are equalities, is the same across the batch.
    """

    z: Array
    cotangent: Array
    A: Matrix
    lower: Array
    upper: Array
    box_lower: Array
    box_upper: Array

    @classmethod
    def broadcast(
        cls,
        z: Array,
        cotangent: Array,
        A: Matrix,
        bounds: tuple[ArrayLike, ArrayLike],
        box: tuple[ArrayLike, ArrayLike] = (-np.inf, np.inf),
    ) -> Self:
        """Give every problem its own copy of the bounds."""
        lower, upper = (np.full((len(z), A.shape[-2]), side, dtype=float) for side in bounds)
        box_lower, box_upper = (np.full(z.shape, side, dtype=float) for side in box)
        return cls(z, cotangent, A, lower, upper, box_lower, box_upper)

    def __len__(self) -> int:
        return len(self.z)

    def __getitem__(self, part: slice) -> Self:
        arrays = {name: a[part] for name, a in vars(self).items() if isinstance(a, np.ndarray)}
        return replace(self, **arrays)

    def two_sided(self) -> tuple[Matrix, Array, Array]:
        """`A`, `lower` and `upper`, with a further row for each entry that the box bounds."""
        boxed = np.isfinite(self.box_lower[0]) | np.isfinite(self.box_upper[0])
        box = sparse.eye_array(len(boxed), format="csr")[boxed]
        if isinstance(self.A, np.ndarray):
            A = np.concatenate([self.A, np.tile(box.toarray(), (len(self), 1, 1))], axis=1)
        else:
            A = sparse.vstack([self.A, box], format="csr")
        lower = np.hstack([self.lower, self.box_lower[:, boxed]])
        upper = np.hstack([self.upper, self.box_upper[:, boxed]])
        return A, lower, upper

    def conic(self) -> ConicForm:
        """The equalities, then one row for each finite side of the other constraints."""
        A, lower, upper = self.two_sided()
        equal = lower[0] == upper[0]
        above, below = (np.isfinite(side[0]) & ~equal for side in (upper, lower))
        rows = sparse.eye_array(len(equal), format="csr")
        pick = sparse.vstack([rows[equal], rows[above], -rows[below]], format="csr")
        A = pick.toarray() @ A if isinstance(A, np.ndarray) else (pick @ A).sorted_indices()
        b = np.hstack([upper[:, equal], upper[:, above], -lower[:, below]])
        return ConicForm(A, np.ascontiguousarray(b), int(equal.sum()))


def to_dense(A: Matrix) -> Array:
    return A if isinstance(A, np.ndarray) else A.toarray()
