"""A box, dense equalities, and a set that has its own `project`."""

from collections.abc import Sequence
from functools import cached_property

from torch import Tensor

from ....linalg.dense import pinv
from ....linalg.maps import LinearMap
from ....model.curved import Curved
from ....model.mirror import Geometry
from ....model.problem import Constraint
from .base import Block, Intervals, Visit
from .rows import RowBlock


class SetBlock(Block):
    """A set that is known only through its own methods, on `x` or on some of its entries."""

    noise = 4.0

    def __init__(self, geometry: Geometry, constraint: Constraint) -> None:
        super().__init__(geometry)
        self.curved = Curved(constraint, self.shape)

    def project(self, values: Tensor) -> Tensor:
        curved = self.curved
        flat = values.flatten(1)
        point = curved.project(curved.values(flat))
        point = point if curved.constraint.offset is None else point - curved.offset(flat)
        if curved.constraint.map is not None:  # The entries that it does not select stay.
            point = curved.transpose(point) + (flat - curved.transpose(curved.apply(flat)))
        return point.reshape(values.shape)

    def multipliers(self, increment: Tensor) -> Sequence[Tensor]:
        return [self.curved.constraint.apply(increment)]

    def increment(self, multipliers: Sequence[Tensor]) -> Tensor:
        return self.curved.constraint.transpose(multipliers[0], self.shape)


class BoxBlock(Intervals):
    def __init__(self, geometry: Geometry, constraint: Constraint) -> None:
        super().__init__(geometry)
        self.lower, self.upper = (bound.double() for bound in constraint.set)

    @cached_property
    def _limits(self) -> tuple[Tensor, Tensor]:
        return self.geometry.limits(self.lower, self.upper)

    def nearest(self, v: Tensor) -> Tensor:
        return v.clamp(*self._limits)


class AffineBlock(Block):
    """Dense equalities, factorised once. The rows may be dependent."""

    def __init__(self, geometry: Geometry, constraint: Constraint) -> None:
        super().__init__(geometry)
        self.equations = RowBlock(geometry, constraint)

    @cached_property
    def inverse(self) -> LinearMap:
        rows = self.equations.rows
        # A NaN would make the factorisation raise. It still reaches its sample through A x.
        inverse = pinv(rows.matrix.nan_to_num(0, 0, 0)).mT
        # Its rounding must not carry a large variable into rows that do not touch it. So it is
        # zeroed between rows that no chain of shared columns connects, which squaring finds.
        pattern = (rows.matrix != 0).to(inverse)
        connected = pattern @ pattern.mT
        for _ in range(rows.height.bit_length()):
            connected = (connected @ connected).sign()
        return rows.with_entries(inverse * (connected @ pattern).sign())

    def violation(self, x: Tensor) -> Tensor:
        return self.equations.apply(x) - self.equations.upper

    def visit(self, u: Tensor, increment: Tensor) -> Visit:
        # The increment is normal to the plane, so adding it first would only add rounding.
        move = self.inverse.transpose(self.violation(u), u.shape)
        landed = u - move
        return Visit(landed, increment + move, move, landed, move)

    def repeats(self, visit: Visit, move: Tensor, limit: Tensor) -> Tensor:
        """A plane keeps its point whatever its increment."""
        return limit

    def multipliers(self, increment: Tensor) -> Sequence[Tensor]:
        return self.equations.multipliers(self.inverse.apply(increment))

    def increment(self, multipliers: Sequence[Tensor]) -> Tensor:
        return self.equations.transpose(self.equations.increment(multipliers))
