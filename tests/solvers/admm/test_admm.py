"""ADMM alone, on sets that are known only through their own `project`."""

import pytest
from cycle_cases import Below, Cube, close, normal, tensor
from spy import answered_by

import torch_dykstra as td
from torch_dykstra.solvers import admm, table

ADMM = admm.row(table.solve)


@pytest.mark.parametrize("distance", [2, 1e3, 1e6])
def test_the_cycles_do_not_grow_with_the_distance(distance):
    z, a = distance * normal(0, 4, 5), normal(1, 5)
    with answered_by(ADMM):
        result = td.solve(z, Cube(0.4), Below(a, tensor(0.1)))
    close(result.x, td.project(z, td.Box(-0.4, 0.4), td.Halfspaces(a[None], 0.1)))


def test_a_warm_start_finds_the_limits_increments_again():
    z, sets = 2 * normal(0, 4, 5), (Below(normal(1, 5), tensor(0.1)), td.Box(-0.4, 0.4))
    with answered_by(ADMM):
        cold = td.solve(z, *sets)
        warm = td.solve(z, *sets, warm_start=cold)
    assert warm.cycles.max() <= 2 < cold.cycles.max()
    close(warm.x, cold.x)
