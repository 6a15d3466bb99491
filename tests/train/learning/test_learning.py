"""Training through the loop, and format 1's training on the MPC cost."""

import pytest
import small_ring
import torch

from train import learning
from train.controllers import tuning
from train.controllers.baselines import Clipped, converged_mpc, no_control
from train.controllers.planner import Planner
from train.files.folder import Folder
from train.ring import loop
from train.ring.disturbances import Stream, draw
from train.settings import FORMAT_1_NETWORK

pytestmark = small_ring.QUIET
scenarios = pytest.mark.parametrize("scenario", small_ring.SCENARIOS)


def errors(learner, episodes):
    """Those of the network with the layer, and of the tuned clipped controller."""
    machine = learner.machine
    rivals = learner.controllers()["projected"], Clipped(machine, **learner.tuned_clipped())
    return [loop.run(machine, controller, episodes).rms for controller in rivals]


@pytest.mark.slow
@scenarios
def test_training_through_the_loop_beats_the_tuned_clipped_controller(scenario, tmp_path):
    longer = {"training.steps": 300, "training.stretch": 300, "training.episodes": 32}
    longer |= {"training.epochs": 4, "evaluation.tuning_steps": 300}
    longer |= {"evaluation.tuning_episodes": 16, "evaluation.tuning_trials": 25}
    machine = small_ring.machine(small_ring.SCENARIOS[scenario] | longer)
    learner = learning.train(machine, Folder(tmp_path), ["projected"])
    network, clipped = errors(learner, draw(machine, Stream.TEST, 32, 300))
    assert network < clipped


def test_training_that_goes_wrong_leaves_the_clipped_controller(tmp_path):
    machine = small_ring.machine({"training.learning_rate": 1e3})
    learner = learning.train(machine, Folder(tmp_path), ["projected"])
    first, *later = learner.curves["projected"]
    assert min(later) > first
    network, clipped = errors(learner, draw(machine, Stream.TEST, 2, 100))
    assert network == pytest.approx(clipped, rel=1e-4)


def test_the_best_epoch_is_the_one_that_is_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(tuning, "clipped", lambda _: tuning.LINEAR | {"gain": 0.005})
    machine = small_ring.machine()
    learner = learning.train(machine, Folder(tmp_path), ["projected"])
    curve = learner.curves["projected"]
    learner.latest["projected"].kind_gains.data -= 10
    assert min(curve) < min(curve[0], learner.validation_loss("projected"))
    assert errors(learner, learner.validation) == pytest.approx([min(curve), curve[0]], rel=1e-5)


@pytest.mark.slow
@scenarios
def test_format_1_brings_its_network_close_to_mpc(scenario, tmp_path):
    format_1 = {"format": 1, "training.batches": 40, "training.learning_rate": 0.03}
    machine = small_ring.machine(small_ring.SCENARIOS[scenario] | FORMAT_1_NETWORK | format_1)
    network = learning.train(machine, Folder(tmp_path)).projected
    states, mpc = small_ring.visited(machine, 64), converged_mpc(machine)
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
