"""The sets as blocks, each of which one visit of a cycle projects onto."""

from collections.abc import Sequence

from ....linalg.maps import EQUALITIES, SELECTION, SUM
from ....model.mirror import Geometry
from ....model.problem import Constraint, Opaque, Rates
from .base import Block, Visit
from .closed_forms import AffineBlock, BoxBlock, SetBlock
from .exact import ExactBlock
from .rows import RowBlock
from .simplex import SimplexBlock

__all__ = ["AffineBlock", "Block", "BoxBlock", "ExactBlock", "RowBlock", "Visit", "closed_form"]


def closed_form(geometry: Geometry, members: Sequence[Constraint], fuses: bool) -> Block | None:
    """The block for these constraints, or None if it takes an `ExactBlock`.

    `fuses` says that the cycle need not be the textbook's, so several rows may be one projection.
    """
    last = members[-1]
    pattern = None if last.map is None else last.map.pattern
    if geometry.hessian is not None or type(last.set) is Rates:
        return None
    # A simplex is the one set that writes itself as bounds and a sum.
    if len(members) == 2 and pattern == SUM and members[0].owner == last.owner:
        return SimplexBlock(geometry, last) if geometry.weights is None else None
    if len(members) > 1:
        return None
    if type(last.set) is Opaque:
        return SetBlock(geometry, last) if geometry.plain and pattern in (None, SELECTION) else None
    if last.map is None:
        return BoxBlock(geometry, last)
    if pattern == EQUALITIES and geometry.plain and last.map.indices is None:
        return AffineBlock(geometry, last)
    are_one_set = geometry.linear and last.map.height > 1 and (fuses or pattern == EQUALITIES)
    return None if are_one_set else RowBlock(geometry, last)
