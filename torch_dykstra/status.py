"""How a sample's solve ended, and the warning for one that is in doubt."""

from enum import IntEnum

from torch import Tensor


class Status(IntEnum):
    """The values of `Result.status`."""

    CONVERGED = 0
    """The point is the projection, to the tolerance."""
    FEASIBLE = 1
    """The point meets every constraint, but need not be the nearest (`method="map"`)."""
    MAX_CYCLES = 2
    """The solver stopped before it could vouch for the point, or the point overflowed."""
    INFEASIBLE = 3
    """The sets are proved to have no point in common."""
    NOT_FINITE = 4
    """The input held NaN or infinity, or a set held NaN."""
    UNBOUNDED = 5
    """The objective has no lower bound on the sets (`solve_qp`)."""
    INACCURATE = 6
    """The point of a degenerate problem could not be polished, but passed a looser test."""


def is_answer(status: Tensor) -> Tensor:
    """Where a solver vouches for `x`."""
    return (status <= int(Status.FEASIBLE)) | (status == int(Status.INACCURATE))


def is_sound(x: Tensor, status: Tensor) -> Tensor:
    """Where the data and `x` are finite, so that a gradient can be."""
    return (status != int(Status.NOT_FINITE)) & x.isfinite().flatten(status.ndim).all(-1)


def has_point(status: Tensor) -> Tensor:
    """Where `x` is an answer, or an iterate on the way to one."""
    return (status < int(Status.INFEASIBLE)) | (status == int(Status.INACCURATE))


class ProjectionWarning(RuntimeWarning):
    """A failure under `on_failure="warn"`, or a point or gradient that could not be made exact."""
