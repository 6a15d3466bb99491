"""MPC against an independent solver, and the networks against MPC."""

import cvxpy as cp
import numpy as np
import pytest
import small_ring
import torch

from train import learning
from train.controllers import tuning
from train.controllers.baselines import MPC, Clipped, no_control
from train.controllers.cost import Cost
from train.controllers.planner import Planner
from train.files.folder import Folder
from train.report.evaluation import converged_mpc, score
from train.ring import loop
from train.ring.disturbances import Stream, draw
from train.ring.loop import Estimate

pytestmark = small_ring.QUIET
scenarios = pytest.mark.parametrize("scenario", small_ring.SCENARIOS)


def visited(machine, count):
    episodes = draw(machine, Stream.TEST, 2, 120)
    return loop.run(machine, Clipped(machine, **tuning.LINEAR), episodes).sample(count, 0)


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


@scenarios
def test_mpc_matches_an_independent_solver(scenario):
    machine = small_ring.machine(small_ring.SCENARIOS[scenario])
    states, mpc = visited(machine, 6), MPC(machine, tol=1e-4, on_failure="raise")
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


@scenarios
def test_no_weights_can_make_the_network_break_a_limit(scenario):
    machine = small_ring.machine(small_ring.SCENARIOS[scenario])
    episodes, broken = draw(machine, Stream.TEST, 2, 100), {}
    for projected in True, False:
        planner = Planner(machine, projected)
        for weights in planner.parameters():
            weights.data.normal_(generator=torch.Generator().manual_seed(1))
        figures = score(machine, loop.run(machine, planner.controller(), episodes))
        broken[projected] = figures["relative_violation"]
    assert broken[True] < 1e-5 and broken[False] > 0.1


@scenarios
def test_training_brings_the_network_close_to_mpc(scenario, tmp_path):
    machine = small_ring.machine(small_ring.SCENARIOS[scenario] | {"training.batches": 40})
    network = learning.train(machine, Folder(tmp_path)).projected
    states, mpc = visited(machine, 64), converged_mpc(machine)
    with torch.no_grad():
        least, trained, untrained = (
            mpc.cost.relative(plan(states), states).mean()
            for plan in (mpc.plan, network, Planner(machine))
        )
    assert -1e-4 < trained - least < 0.7 * (untrained - least)

    episodes = draw(machine, Stream.TEST, 2, 100)
    errors = [
        loop.run(machine, controller, episodes).rms
        for controller in (network.controller(), converged_mpc(machine), no_control)
    ]
    assert errors[0] < 1.1 * errors[1] and errors[0] < 0.9 * errors[2]


def test_tuning_mends_a_bad_start():
    machine = small_ring.machine({"evaluation.tuning_trials": 40, "evaluation.tuning_steps": 100})
    bad = tuning.LINEAR | {"gain": 0.005}
    episodes = draw(machine, Stream.TEST, 2, 100)
    before, after = (
        loop.run(machine, Clipped(machine, **parameters), episodes).rms
        for parameters in (bad, tuning.clipped(machine, start=bad))
    )
    assert after < 0.8 * before
