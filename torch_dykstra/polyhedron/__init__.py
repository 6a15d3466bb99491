"""The exact projection onto a polyhedron, with its derivatives."""

from .duals import Share, shares
from .form import Polyhedron, intersect
from .projection import Projected, project
from .rows import Rows

__all__ = ["Polyhedron", "Projected", "Rows", "Share", "intersect", "project", "shares"]
