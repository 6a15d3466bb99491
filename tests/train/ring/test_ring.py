"""The lattice, the plant, the observer and the disturbances."""

import numpy as np
import pytest
import small_ring
import torch
from scipy import signal

from train.controllers import tuning
from train.controllers.baselines import Clipped
from train.report.evaluation import score
from train.ring import loop
from train.ring.disturbances import Episodes, Stream, draw
from train.ring.limits import Limits
from train.ring.machine import Machine
from train.settings import InputError, Settings


def test_diamond_ii_has_the_published_optics():
    machine = Machine.build(Settings())
    assert machine.response.shape == (252, 396) and machine.fast.sum() == 144
    singular = np.linalg.svd(machine.response.numpy(), compute_uv=False)
    assert singular[[0, -1]] == pytest.approx([643.16, 0.13855], rel=1e-4)
    assert machine.response.abs().max() == pytest.approx(14.03, abs=0.005)
    assert machine.cells.shape == (24, 396) and (machine.cells.sum(0) == 1).all()
    assert Machine.build(Settings().but({"slow.choice": "all"})).response.shape == (252, 432)


def scripted(machine, orbit):
    """A noiseless run whose moves are random, whatever the estimate."""
    moves = iter(0.01 * torch.randn(orbit.shape[1], 1, 9, generator=torch.manual_seed(0)))
    return loop.run(machine, lambda _: next(moves), Episodes(orbit, 0 * orbit))


@pytest.mark.parametrize("delay", [0, 3])
def test_the_plant_is_a_delay_and_a_first_order_lag(delay):
    machine = small_ring.machine({"ring.calibration_error": 0.0, "ring.delay": delay})
    trace = scripted(machine, torch.zeros(1, 40, 6, dtype=torch.float64))
    poles = np.exp(-2 * np.pi * np.array([200] * 6 + [8000] * 3) * 1e-5)
    fields = [
        signal.lfilter([0] * (delay + 1) + [1 - a], [1, -a], u)
        for a, u in zip(poles, trace.commands[0].T.numpy(), strict=True)
    ]
    np.testing.assert_allclose(trace.orbit[0].T, small_ring.response() @ fields, atol=1e-14)


def test_the_observer_predicts_a_drifting_orbit_across_the_delay():
    machine = small_ring.machine({"ring.calibration_error": 0.0})
    drifting = torch.arange(300.0).double()[None, :, None] * torch.linspace(-0.01, 0.02, 6)
    trace = scripted(machine, drifting)
    predicted = trace.estimates[-4].orbit.double() @ machine.modes.shapes.T
    np.testing.assert_allclose(predicted, trace.orbit[:, -1], atol=1e-5)


def test_a_loop_goes_on_from_stretch_to_stretch_and_in_either_dtype():
    machine = small_ring.machine()
    episodes, clipped = draw(machine, Stream.TEST, 2, 70), Clipped(machine, **tuning.LINEAR)
    running, orbits = loop.Loop(machine, episodes.float()), []
    for stretch in episodes.float().stretches(30):
        orbits.append(running.run(clipped, stretch).orbit)
        running.detach()
    whole = loop.run(machine, clipped, episodes).orbit
    torch.testing.assert_close(torch.cat(orbits, 1), whole[:, :60].float())


def test_disturbances_repeat_by_seed_and_differ_by_stream():
    machine = small_ring.machine()
    test = draw(machine, Stream.TEST, 1, 50).orbit
    assert torch.equal(test, draw(machine, Stream.TEST, 1, 50).orbit)
    others = [draw(machine, stream, 1, 50) for stream in Stream if stream != Stream.TEST]
    others.append(draw(small_ring.machine({"seed": 1}), Stream.TEST, 1, 50))
    assert not any(torch.allclose(test, other.orbit) for other in others)


def test_ground_motion_has_the_size_that_is_set():
    machine = small_ring.machine({"disturbance.lines": [], "disturbance.steps_per_second": 0.0})
    orbit = draw(machine, Stream.TEST, 4, 20_000).orbit
    expected = 0.05**2 * np.square(small_ring.response()).sum(1).mean()
    assert orbit.square().mean() == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("scenario", small_ring.SCENARIOS)
def test_clipping_keeps_wild_moves_within_every_limit(scenario):
    machine = small_ring.machine(small_ring.SCENARIOS[scenario])
    limits, random = Limits(machine), torch.Generator().manual_seed(0)

    def wild(estimate):
        return limits.clip(torch.randn(2, 9, generator=random) + 0.3, estimate.command)

    figures = score(machine, loop.run(machine, wild, draw(machine, Stream.TEST, 2, 100)))
    assert figures["relative_violation"] < 1e-6 and figures[f"active_{scenario}"] > 0.1


def test_the_score_counts_violations_and_active_limits():
    machine = small_ring.machine()
    commands = torch.zeros(1, 2, 9, dtype=torch.float64)
    commands[0, :, 0] = torch.tensor([0.001, 0.004])
    figures = score(machine, loop.Trace(torch.full((1, 2, 6), 2.0), commands, []))
    wanted = {"rms": 2, "violation": 0.002, "relative_violation": 2, "active": 2 / 18}
    assert {name: figures[name] for name in wanted} == pytest.approx(wanted)


@pytest.mark.parametrize("columns", ["0-1,8", [0, 1, 8], " 8, 0 - 1 "])
def test_fast_columns(columns):
    fast = small_ring.machine({"fast.columns": columns}).fast
    assert fast.nonzero().flatten().tolist() == [0, 1, 8]


@pytest.mark.parametrize("columns", ["9", "3-1", "a", [-1]])
def test_wrong_fast_columns_are_refused(columns):
    with pytest.raises(InputError, match=r"fast\.columns.*within 0-8"):
        small_ring.machine({"fast.columns": columns})
