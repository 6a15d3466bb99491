"""A PyTorch layer that projects onto hard constraints, with exact gradients."""

from .calls import stored as _stored  # noqa: F401 (it registers what old files need)
from .calls.failures import ProjectionError
from .divergences import KL, Divergence, Euclidean, Mahalanobis
from .layer import DykstraProjection, project, solve
from .model.solution import History
from .quadratic import QuadraticResult, fast_gradient, solve_qp
from .result import Result
from .runtime.backends import backend
from .sets.ball import Ball
from .sets.base import ConvexSet
from .sets.box import Box
from .sets.cone import SecondOrderCone
from .sets.l1_ball import L1Ball
from .sets.linear import Halfspaces, Hyperplanes, Slabs
from .sets.monotone import Monotone
from .sets.part import Part
from .sets.preimage import Preimage
from .sets.rate import RateLimit
from .sets.semidefinite import PositiveSemidefinite
from .sets.simplex import Simplex
from .status import ProjectionWarning, Status

__version__ = "0.1.0"

__all__ = [
    "KL",
    "Ball",
    "Box",
    "ConvexSet",
    "Divergence",
    "DykstraProjection",
    "Euclidean",
    "Halfspaces",
    "History",
    "Hyperplanes",
    "L1Ball",
    "Mahalanobis",
    "Monotone",
    "Part",
    "PositiveSemidefinite",
    "Preimage",
    "ProjectionError",
    "ProjectionWarning",
    "QuadraticResult",
    "RateLimit",
    "Result",
    "SecondOrderCone",
    "Simplex",
    "Slabs",
    "Status",
    "backend",
    "fast_gradient",
    "project",
    "solve",
    "solve_qp",
]
