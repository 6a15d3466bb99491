"""The side studies, on the small ring."""

import json
from functools import partial

import pytest
import small_ring
from matplotlib.image import imread

from train.studies import __main__ as command
from train.studies import cycles, sweeps

pytestmark = small_ring.QUIET


@pytest.mark.slow
def test_more_cycles_approach_the_exact_projection(tmp_path, monkeypatch):
    monkeypatch.setitem(command.STUDIES, "cycles", partial(cycles.study, budgets=(1, 40), steps=2))
    command.main(["cycles", *small_ring.flags(tmp_path, {"evaluation.steps": 30})])
    folder = tmp_path / "run" / "cycles"
    rows = json.loads((folder / "report.json").read_text())
    assert rows["exact"]["asked"] < 1e-5 and imread(folder / "summary.png").std() > 0.05
    for method in cycles.METHODS:
        few, many = rows[f"{method}, 1"], rows[f"{method}, 40"]
        assert many["error"] < few["error"] / 2 and few["asked"] > 0.01
        assert few["error"] <= few["bound"] and many["error"] <= many["bound"]
        assert many["cost"] == pytest.approx(rows["exact"]["cost"], rel=0.02)


def test_looser_limits_lower_the_error_and_bind_less():
    tight, loose = sweeps.limits(small_ring.machine(), factors=(1, 10), seeds=1).rows.values()
    assert all(loose[key] < tight[key] for key in ("rms", "clipped", "active"))
    assert tight["mpc"] > 0 and "mpc" not in loose
    assert tight["ratio"] == tight["rms"] / tight["clipped"] and tight["relative_violation"] == 0


def test_a_heavier_penalty_breaks_the_limits_less():
    light, heavy = sweeps.penalty(small_ring.machine(), weights=(0.001, 100)).rows.values()
    assert heavy["relative_violation"] < light["relative_violation"]


def test_the_gradients_start_alike_and_end_apart():
    exact, surrogate = sweeps.gradients(small_ring.machine(), seeds=1).rows.values()
    assert exact["loss_before"] == pytest.approx(surrogate["loss_before"])
    assert exact["loss"] < exact["loss_before"] and exact["loss"] != surrogate["loss"]


def test_more_steps_help_mpc():
    few, many, _ = sweeps.steps(small_ring.machine(), counts=(1, 10)).rows.values()
    assert many["rms"] < few["rms"]


def test_a_sluggish_observer_harms_both_controllers():
    sluggish, quick = sweeps.observer(small_ring.machine(), gains=(0.02, 0.6)).rows.values()
    assert quick["rms"] < sluggish["rms"] and quick["clipped"] < sluggish["clipped"]


def test_the_search_mends_a_bad_cost():
    given, found = sweeps.cost(small_ring.machine({"control.move_weight": 3000.0})).rows.values()
    assert found["move_weight"] < 3000 and found["rms"] < given["rms"]
