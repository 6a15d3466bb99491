"""The projection onto the cone, and its Jacobian, from one eigendecomposition."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from ...linalg.dense import eigh


class Spectrum(NamedTuple):
    values: Tensor
    vectors: Tensor
    first: int
    """Every sample's eigenvalues before this one are negative, which spares most of the work."""

    @staticmethod
    def of(matrix: Tensor) -> "Spectrum":
        # eigh raises for the whole batch if one matrix holds NaN.
        values, vectors = eigh(matrix.nan_to_num(0.0, 0.0, 0.0))
        return Spectrum(values, vectors, int((values < 0).all(0).sum()))

    def kept(self) -> Tensor:
        """Q₊, the eigenvectors from `first` on."""
        return self.vectors[..., self.first :]

    def positive_part(self) -> Tensor:
        kept = self.kept()
        return (kept * self.values[:, None, self.first :].relu()) @ kept.mT

    def energy(self) -> Tensor:
        """Half the squared norm of the positive part."""
        return self.values.relu().square().sum(1) / 2

    def ratios(self) -> Tensor:
        """Ω, such that the Jacobian takes M to K + Kᵀ, with K = Q (Ω ∘ Qᵀ M Q₊) Q₊ᵀ.

        These are the divided differences of max(λ, 0), halved where K and Kᵀ overlap.
        """
        left, right = self.values[..., None], self.values[:, None, self.first :]
        ratios = ((left.relu() + right.relu()) / (left.abs() + right.abs())).nan_to_num(1.0)
        ratios[:, self.first :] /= 2
        return ratios

    def jacobian(self) -> Callable[[Tensor], Tensor]:
        """The product with symmetric matrices."""
        kept = self.kept()
        ratios = self.ratios()

        def product(matrix: Tensor) -> Tensor:
            half = self.vectors @ (ratios * (self.vectors.mT @ (matrix @ kept))) @ kept.mT
            return half + half.mT

        return product
