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


class Cones(NamedTuple):
    """`b - A x` lies in a product of second-order cones of these sizes, each height first."""

    A: sparse.csr_array
    b: Array
    sizes: tuple[int, ...]


class ConicForm(NamedTuple):
    """`A x ≤ b`, but the first `equalities` rows are equalities, and the last ones are `Cones`."""

    A: Matrix
    b: Array
    equalities: int
    cones: tuple[int, ...] = ()

    @property
    def inequalities(self) -> int:
        return self.b.shape[-1] - self.equalities - sum(self.cones)


@dataclass(frozen=True)
class Points:
    """A batch of points to project, and the gradients that come back."""

    z: Array
    cotangent: Array

    def __len__(self) -> int:
        return len(self.z)

    def __getitem__(self, part: slice) -> Self:
        arrays = {name: a[part] for name, a in vars(self).items() if isinstance(a, np.ndarray)}
        return replace(self, **arrays)


@dataclass(frozen=True)
class Problems(Points):
    """Points to project onto `lower ≤ A x ≤ upper`, `box_lower ≤ x ≤ box_upper` and `cones`.

    Which bounds are infinite, and which rows are equalities, is the same across the batch. The
    last `auxiliary` unknowns cost nothing to move.
    """

    A: Matrix
    lower: Array
    upper: Array
    box_lower: Array
    box_upper: Array
    cones: Cones | None = None
    auxiliary: int = 0

    @classmethod
    def broadcast(
        cls,
        z: Array,
        cotangent: Array,
        A: Matrix,
        bounds: tuple[ArrayLike, ArrayLike],
        box: tuple[ArrayLike, ArrayLike] = (-np.inf, np.inf),
        cones: Cones | None = None,
        auxiliary: int = 0,
    ) -> Self:
        """Give every problem its own copy of the bounds."""
        lower, upper = (np.full((len(z), A.shape[-2]), side, dtype=float) for side in bounds)
        box_lower, box_upper = (np.full(z.shape, side, dtype=float) for side in box)
        return cls(z, cotangent, A, lower, upper, box_lower, box_upper, cones, auxiliary)

    def weights(self) -> Array:
        """The diagonal of the objective's Hessian."""
        return np.repeat([1.0, 0.0], [self.z.shape[1] - self.auxiliary, self.auxiliary])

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
        """The equalities, one row for each finite side of the other rows, and then the cones."""
        A, lower, upper = self.two_sided()
        equal = lower[0] == upper[0]
        above, below = (np.isfinite(side[0]) & ~equal for side in (upper, lower))
        rows = sparse.eye_array(len(equal), format="csr")
        pick = sparse.vstack([rows[equal], rows[above], -rows[below]], format="csr")
        A = pick.toarray() @ A if isinstance(A, np.ndarray) else (pick @ A).sorted_indices()
        b = np.hstack([upper[:, equal], upper[:, above], -lower[:, below]])
        if self.cones is None:
            return ConicForm(A, np.ascontiguousarray(b), int(equal.sum()))
        A = sparse.vstack([A, self.cones.A], format="csr").sorted_indices()
        b = np.hstack([b, np.tile(self.cones.b, (len(self), 1))])
        return ConicForm(A, np.ascontiguousarray(b), int(equal.sum()), self.cones.sizes)


class Inequality(NamedTuple):
    """`|x| ≤ 1`, and `I + Σ xᵢ Fᵢ` positive semidefinite."""

    F: Array

    def conic(self, triangle: tuple[NDArray[np.intp], ...]) -> tuple[sparse.csc_array, Array]:
        """`A` and `b`: the box's rows, and then these entries of the matrix."""
        (i, j), box = triangle, np.eye(len(self.F))
        A = np.vstack([box, -box, -(self.F[:, i, j] * np.where(i == j, 1, np.sqrt(2))).T])
        return sparse.csc_array(A), np.r_[np.ones(2 * len(box)), i == j]


@dataclass(frozen=True)
class Inequalities(Points):
    inequality: Inequality


def to_dense(A: Matrix) -> Array:
    return A if isinstance(A, np.ndarray) else A.toarray()


def differences(steps: int, width: int) -> sparse.csr_array:
    """The change of each actuator from each step to the next, in a flat plan."""
    one = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(steps - 1, steps))
    return sparse.csr_array(sparse.kron(one, sparse.eye_array(width), format="csr"))
