"""The caller's sets, in the form that the proofs work on."""

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..polyhedron import Polyhedron
from ..polyhedron.form import without_rates
from ..sets.base import ConvexSet
from ..sets.semidefinite import PositiveSemidefinite
from .rounding import RoundedRows

if TYPE_CHECKING:
    from ..result import Result

# The most entries in one dense temporary. It also limits equalities × unknowns, per sample.
DENSE_ENTRIES = 2**23


def solve(z: Tensor, sets: Sequence[ConvexSet], **options: Any) -> "Result":
    from .. import layer  # The layer's result imports this module.

    return layer.solve(z, *sets, **options)


class Region:
    """The intersection of some sets: merged bounds, blocks of rows, and curved sets."""

    def __init__(
        self, z: Tensor, sets: Sequence[ConvexSet], axes: int, lower: Tensor, upper: Tensor
    ) -> None:
        self.z, self.sets, self.axes = z, sets, axes
        self.batch, self.size = z.shape[:-axes], math.prod(z.shape[-axes:])
        self.forms: dict[int, Polyhedron] = {}
        self.curved: dict[int, ConvexSet] = {}
        self.blocks: list[RoundedRows] = []
        for index, member in enumerate(sets):
            form = member._polyhedron(z)
            if form is None:
                self.curved[index] = member
                continue
            self.forms[index] = form
            plain = without_rates(form, z)
            self.blocks += [RoundedRows(rows, z) for rows in plain.blocks]
            if plain.lower is not None and plain.upper is not None:
                lower, upper = (
                    lower.maximum(plain.lower.double()),
                    upper.minimum(plain.upper.double()),
                )
        lower, upper = lower.expand_as(z), upper.expand_as(z)
        self.symmetric = any(type(member) is PositiveSemidefinite for member in sets)
        self.lower = lower.maximum(lower.mT) if self.symmetric else lower
        self.upper = upper.minimum(upper.mT) if self.symmetric else upper
        self.fixed = self.lower == self.upper

    def total(self, values: Tensor) -> Tensor:
        return values.flatten(len(self.batch)).sum(-1)

    def norm(self, values: Tensor) -> Tensor:
        return torch.linalg.vector_norm(values.flatten(len(self.batch)), dim=-1)

    def largest(self, values: Tensor) -> Tensor:
        """The largest entry of each sample, and at least zero."""
        return torch.nn.functional.pad(values.flatten(len(self.batch)), (0, 1)).amax(-1)

    def spread(self, per_sample: Tensor) -> Tensor:
        return self.spread_over(per_sample, self.z)

    def spread_over(self, per_sample: Tensor, values: Tensor) -> Tensor:
        return per_sample.reshape((*self.batch, *[1] * (values.ndim - len(self.batch))))

    def multipliers(self, duals: Sequence[Tensor]) -> Iterator[Tensor]:
        """The multipliers of each block, from the duals of each set."""
        for index, form in self.forms.items():
            if form.rise is None:
                member: Any = self.sets[index]
                yield from member._multipliers(duals[index]) if form.blocks else ()
            else:
                yield duals[index].flip(-2).cumsum(-2).flip(-2)[..., 1:, :].flatten(-2)

    def settle(self, x: Tensor) -> Tensor:
        """`x`, made to meet those constraints that floating point can meet exactly."""
        return ((x + x.mT) / 2 if self.symmetric else x).clamp(self.lower, self.upper)
