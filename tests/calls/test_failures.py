"""A failure's advice fits the call, and comes soon."""

import pytest
import torch
from cycle_cases import Below, line_and_box, tensor

import torch_dykstra as td

TOUCHING = td.Ball(), td.Ball(1, [2, 0])


def message(z, *sets, **options):
    with pytest.raises(td.ProjectionError, match="MAX_CYCLES") as caught:
        td.project(tensor(z), *sets, **options)
    return str(caught.value), int(caught.value.result.cycles)


def test_a_run_that_was_cut_short_is_told_to_go_on():
    text, cycles = message([-10, 10], *line_and_box(), method="dykstra", max_cycles=5)
    assert cycles == 5 and "Raise max_cycles" in text and "method='auto'" in text


def test_a_solve_that_is_stuck_gives_up_and_names_no_option_in_use():
    with td.backend("torch"):  # It has no last resort, which would call the point INACCURATE.
        text, cycles = message([0.3, 2], *TOUCHING)
    assert cycles < 200 and "stopped making progress" in text
    assert not any(word in text for word in ("max_cycles", "auto", "float64"))


def test_a_stall_that_outlasts_the_budget_is_not_sat_out():
    with td.backend("torch"):
        text, cycles = message([-1e6, 10], *line_and_box(), method="dykstra")
    assert cycles <= 256 and "max_cycles" not in text and "method='auto'" in text


def test_a_stall_that_ends_within_the_budget_is_sat_out(route):
    result = td.solve(tensor([-400, 10]), *line_and_box(), method="dykstra")
    assert result.converged and result.cycles > 1500


def test_a_fixed_budget_is_told_about_its_tolerance():
    text, _ = message([-10, 10], *line_and_box(), method="dykstra", max_cycles=5, tol=0)
    assert "give tol a value above 0" in text


def test_a_gradient_that_does_not_exist_is_called_inexact():
    """Two auxiliary variables share one row, so their difference is free."""
    z = tensor([1, 0, 0]).requires_grad_()
    x = td.project(z, td.Hyperplanes([[1, 1, 1]], 3), divergence=td.Euclidean([1, 0, 0]))
    with pytest.warns(td.ProjectionWarning, match="gradient of 1 of 1 samples is inexact"):
        assert torch.autograd.grad(x[1], z, retain_graph=True)[0].isfinite().all()


@pytest.mark.filterwarnings("error")
def test_a_narrow_angle_between_a_users_sets_still_has_an_exact_gradient():
    z = tensor([-1, 0.5]).requires_grad_()
    x = td.project(z, Below(tensor([-1e-3, 1]), tensor(-1)), Below(tensor([-1e-3, -1]), tensor(-1)))
    assert torch.autograd.grad(x[0], z)[0].abs().max() < 1e-8
