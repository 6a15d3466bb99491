"""Checks that a solver gave the answer itself, and left nothing to the next in the table."""

from contextlib import contextmanager
from unittest import mock


@contextmanager
def answered_by(solver):
    """`solver` must be called inside, and must finish every solve and adjoint that it gets."""
    solve, adjoint, solves, adjoints = solver.solve, solver.adjoint, [], []

    def spied(method, outputs):
        return lambda *given: outputs.append(_copied(found := method(*given))) or found

    with (
        mock.patch.object(solver, "solve", spied(solve, solves)),
        mock.patch.object(solver, "adjoint", spied(adjoint, adjoints)),
    ):
        yield
    assert solves and not any(found.status.any() for found in solves)
    assert not any(found.unsolved is not None and found.unsolved.any() for found in adjoints)


def _copied(found):
    """The next solver writes into these tensors."""
    return found._make(each if each is None else each.clone() for each in found)
