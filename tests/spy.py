"""Checks on which row of the table gives an answer."""

from contextlib import contextmanager
from unittest import mock

from torch_dykstra.solvers import kept
from torch_dykstra.solvers.protocol import Functions, Solver


def _refuse(*_):
    raise AssertionError("a solver gave up")


NO_FALLBACK = Solver("no fallback", lambda _: True, Functions(_refuse, _refuse).bind)
"""For the last row of a table."""


@contextmanager
def answered_by(solver):
    """`solver` must be called inside, and must finish every solve and adjoint that it gets."""
    bind, solves, adjoints = kept.bound, [], []

    def spied(method, outputs):
        return lambda *given: outputs.append(_copied(found := method(*given))) or found

    def bind_and_spy(row, problem):
        bound = bind(row, problem)
        if row.name != solver.name:
            return bound
        return Functions(spied(bound.solve, solves), spied(bound.adjoint, adjoints))

    with mock.patch.object(kept, "bound", bind_and_spy):
        yield
    assert solves and not any(found.status.any() for found in solves)
    assert not any(found.unsolved is not None and found.unsolved.any() for found in adjoints)


def _copied(found):
    """The next solver writes into these tensors."""
    return found._make(each if each is None else each.clone() for each in found)
