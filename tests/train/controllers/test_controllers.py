"""MPC against an independent solver, and the networks against MPC and the clipped controller."""

import cvxpy as cp
import numpy as np
import pytest
import small_ring
import torch

from train.controllers import tuning
from train.controllers.baselines import MPC, Clipped, converged_mpc
from train.controllers.cost import Cost
from train.controllers.network import Network
from train.controllers.planner import Planner
from train.report.evaluation import score
from train.ring import loop
from train.ring.disturbances import Stream, draw
from train.ring.loop import Estimate

pytestmark = small_ring.QUIET
scenarios = pytest.mark.parametrize("scenario", small_ring.SCENARIOS)


def program(machine, state):
    """The MPC problem for one state, by stepping the plant, with none of `Cost`'s condensing."""
    control, strength = machine.settings.control, machine.strength
    last, lag, orbit, drift = (part.double().numpy() for part in state)
    pole, rate, response = (
        machine.pole.numpy(),
        machine.rate.numpy(),
        machine.modes.response.numpy(),
    )
    plan = cp.Variable((control.horizon, len(pole)))  # in units of the rate limits
    field, before, cost, limits = last + lag, last, 0, []

    def error(field, time):
        return orbit + time * drift + response @ (field - last - lag)

    for time, offset in enumerate(plan, 1):
        command = last + cp.multiply(rate, offset)
        field = cp.multiply(pole, field) + cp.multiply(1 - pole, command)
        cost += cp.sum_squares(error(field, time))
        cost += strength * control.move_weight * cp.sum_squares(command - before)
        cost += strength * control.effort_weight * cp.sum_squares(command)
        limits += [cp.abs(command - before) <= rate, cp.abs(command) <= machine.amplitude.numpy()]
        if supply := machine.settings.ring.supply:
            limits.append(cp.abs(machine.cells.numpy() @ command) <= supply)
        before = command
    settled = command + cp.multiply(pole**control.terminal_delay, field - command)
    corner = control.terminal_corner * strength
    weak = corner / (machine.modes.singular.numpy() ** 2 + corner)
    late = cp.multiply(weak, error(settled, control.horizon + control.terminal_delay))
    cost += control.terminal_weight * cp.sum_squares(late)
    problem = cp.Problem(cp.Minimize(cost / 2), limits)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-13, tol_gap_rel=1e-12, tol_feas=1e-12)
    assert problem.status == "optimal"
    return plan.value * rate, problem.value


@pytest.mark.slow
@scenarios
def test_mpc_matches_an_independent_solver(scenario):
    machine = small_ring.machine(small_ring.SCENARIOS[scenario])
    states, mpc = small_ring.visited(machine, 6), MPC(machine, tol=1e-4, on_failure="raise")
    plans, usual = mpc.plan(states), converged_mpc(machine).plan(states)
    for index, cost in enumerate(mpc.cost(plans, states)):
        plan, least = program(machine, Estimate(*(part[index] for part in states)))
        np.testing.assert_allclose(plans[index], plan, atol=1e-3 * machine.rate.min())
        assert cost == pytest.approx(least, rel=1e-4)
        allowed = machine.settings.evaluation.mpc_tolerance * np.abs(plan).max()
        assert np.linalg.norm(usual[index].numpy() - plan) <= allowed

    commands = torch.cat([states.command[:, None], states.command[:, None] + plans], dim=1)
    size, limit = machine.usage(commands)[scenario]
    assert (size[:, 1:] > 0.9999 * limit).any(), "this scenario's limit should bind"


def test_the_eigenvalues_bound_the_hessian():
    cost = Cost(small_ring.machine())
    hessian = cost.hessian(torch.eye(36).view(36, 4, 9)).view(36, 36)
    torch.testing.assert_close(cost.restricted(torch.eye(4)).float(), hessian, atol=1e-3, rtol=1e-4)
    spectrum, (smallest, largest) = torch.linalg.eigvalsh(hessian.double()), cost.eigenvalues()
    assert smallest <= spectrum[0] and spectrum[-1] <= largest <= 1.05 * spectrum[-1]


def scrambled(network):
    for weights in network.parameters():
        weights.data.normal_(generator=torch.Generator().manual_seed(1))
    return network.requires_grad_(False)


@scenarios
def test_no_weights_can_make_a_network_break_a_limit(scenario):
    machine = small_ring.machine(small_ring.SCENARIOS[scenario])
    episodes = draw(machine, Stream.TEST, 2, 100)

    def broken(network):
        trace = loop.run(machine, scrambled(network).controller(), episodes)
        figure = score(machine, trace)["relative_violation"]
        return np.inf if figure is None else figure  # It diverged.

    assert broken(Planner(machine)) < 1e-5 and broken(Planner(machine, projected=False)) > 0.1
    layer, clip, bare = (Network(machine, tuning.LINEAR, end) for end in ("layer", "clip", "none"))
    assert broken(layer) < 1e-5 and broken(clip) < 1e-5 and broken(bare) > 0.1


@pytest.mark.parametrize("columns", ["6-8", "1,4,5", "", "0-8"])
@pytest.mark.parametrize("tuned", tuning.CLIPPED[::2])
def test_a_new_network_is_the_clipped_controller(columns, tuned):
    machine = small_ring.machine(small_ring.AMPLITUDE | {"fast.columns": columns})
    states = small_ring.visited(machine, 200)
    wanted = Clipped(machine, **tuned)(states)
    assert 0.02 < (wanted.abs() < 0.99 * machine.rate).double().mean() < 0.98
    found = Network(machine, tuned).controller()(states)
    torch.testing.assert_close(found, wanted, atol=1e-3 * machine.rate.min().item(), rtol=0)


def test_with_shared_supplies_the_layer_gives_the_nearest_move_and_the_clip_does_not():
    machine = small_ring.machine(small_ring.SUPPLY | {"ring.cells": 4})  # Of unequal sizes.
    states, unit = small_ring.visited(machine, 12), machine.rate.min().item()
    layer, clip, asked = (
        scrambled(Network(machine, tuning.LINEAR, ending)).controller()(states).numpy() / unit
        for ending in ("layer", "clip", "none")
    )
    move = cp.Variable(asked.shape)
    drawn = (states.command.numpy() / unit + move) @ machine.cells.numpy().T
    limits = [
        cp.abs(move) <= np.broadcast_to(machine.rate.numpy() / unit, asked.shape),
        cp.abs(drawn) <= machine.settings.ring.supply / unit,
    ]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(move - asked)), limits)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    np.testing.assert_allclose(layer, move.value, atol=1e-4)
    assert np.abs(clip - move.value).max() > 0.1


@pytest.mark.parametrize("ending", ["layer", "clip"])
@scenarios
def test_the_gradient_through_the_loop_matches_finite_differences(scenario, ending):
    machine = small_ring.machine(small_ring.SCENARIOS[scenario])
    network, episodes = Network(machine, tuning.LINEAR, ending), draw(machine, Stream.TEST, 4, 80)
    trace = loop.Loop(machine, episodes).run(network.soften().controller(), episodes)
    with torch.no_grad():
        assert score(machine, trace)[f"active_{scenario}"] > 0.02
    trace.orbit.square().mean().sqrt().backward()
    norm = torch.nn.utils.get_total_norm([weights.grad for weights in network.parameters()])

    def error_after(step):
        for weights in network.parameters():
            weights.data += step * weights.grad / norm
        return loop.run(machine, network.controller(), episodes).rms

    assert (error_after(1e-3) - error_after(-2e-3)) / 2e-3 == pytest.approx(norm.item(), rel=0.03)


def test_tuning_mends_a_bad_start():
    machine = small_ring.machine({"evaluation.tuning_trials": 40, "evaluation.tuning_steps": 100})
    bad = tuning.LINEAR | {"gain": 0.005}
    episodes = draw(machine, Stream.TEST, 2, 100)
    before, after = (
        loop.run(machine, Clipped(machine, **parameters), episodes).rms
        for parameters in (bad, tuning.clipped(machine, start=bad))
    )
    assert after < 0.8 * before
