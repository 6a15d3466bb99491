"""The exact projection onto a polyhedron, with its derivatives."""

from .duals import Share, shares
from .form import Polyhedron, intersect, map_finite
from .projection import Projected, project
from .rows import Rows

__all__ = [
    "Polyhedron",
    "Projected",
    "Rows",
    "Share",
    "intersect",
    "map_finite",
    "project",
    "shares",
]
