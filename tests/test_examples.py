"""Runs each example as a user would, then checks what it computed."""

import runpy
import sys
from pathlib import Path

import cvxpy as cp
import matplotlib.pyplot as plt
import pytest
import torch

import torch_dykstra as td

ROOT = Path(__file__).parent.parent
EXAMPLES = ROOT / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch):
    def run_example(name):
        monkeypatch.setattr(sys, "argv", [name, str(tmp_path / "new")])
        names = runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        assert plt.imread(tmp_path / "new" / f"{name}.png").std() > 0.05
        assert (ROOT / "docs" / "images" / f"{name}.png").exists()
        return names

    plt.switch_backend("agg")
    with torch.random.fork_rng():
        yield run_example
    plt.close("all")


def test_every_example_has_a_test_and_is_in_the_gallery():
    gallery = (ROOT / "docs" / "examples.md").read_text(encoding="utf-8")
    for path in EXAMPLES.glob("*.py"):
        assert f"test_{path.stem}" in globals() and path.name in gallery


def test_network(run):
    names = run("network")
    assert len((EXAMPLES / "network.py").read_text(encoding="utf-8").splitlines()) < 40
    x, y = names["outputs"].T
    assert names["outputs"].abs().max() <= 1
    assert (x + y).max() <= 1 + 1e-6 and (2 * y - x).max() <= 1.5 + 1e-6
    best = (names["limits"](names["wanted"]) - names["wanted"]).square().mean()
    assert best <= names["loss"] * (1 + 1e-6) and names["loss"] < 1.05 * best


@pytest.mark.slow
def test_portfolio(run):
    names = run("portfolio")
    weights = names["record"]
    assert weights.min() >= 0 and (weights.sum(-1) - 1).abs().max() < 1e-5
    assert names["risks"].max() == pytest.approx(names["risk_limit"], rel=1e-5)
    assert names["trades"].max() == pytest.approx(names["turnover_limit"], rel=1e-4)
    assert sum(names["gains"][-50:]) > 50 * 0.002


def test_safety_filter(run):
    names = run("safety_filter")
    straight, filtered = names["paths"].values()
    clearances = [
        ((path[:, :, None] - names["centers"]).norm(dim=-1) - names["radii"]).min()
        for path in (straight, filtered)
    ]
    assert clearances[0] < -0.3 and clearances[1] >= -1e-6
    assert (filtered[-1] - names["goal"]).abs().max() < 0.05


@pytest.mark.slow
def test_permutation(run):
    names = run("permutation")
    right = [
        (names[when].argmax(-1) == names["ranks"]).float().mean() for when in ("before", "after")
    ]
    assert right[0] < 0.3 and right[1] > 0.75
    for axis in (1, 2):
        assert (names["after"].sum(axis) - 1).abs().max() < 1e-4


@pytest.mark.slow
def test_deploy(run):
    names = run("deploy")
    demand, supply = torch.tensor(names["demand"]), torch.tensor(names["supply"])
    possible = demand[:, 0] < 2.305
    assert supply[~possible].isnan().all()
    torch.testing.assert_close(supply[possible], names["model"](demand[possible]))
    # At a demand of 1, the cheapest is at its capacity and the other marginal costs are equal.
    assert supply[100].tolist() == pytest.approx([0.5, 0.45, 0.05], abs=0.06)


def test_stall(run):
    names = run("stall")
    error, stops = names["error"], list(names["stops"].values())
    assert names["history"].x[:32].tolist() == [[3, 4]] * 32 and error[32] < 2.9
    assert stops[:2] == [2, 11]
    assert all(error[stop - 1] < 1e-8 for stop in stops[2:])


@pytest.mark.slow
def test_line_and_box(run):
    for method, (left, above) in run("line_and_box")["results"].items():
        assert left.x.tolist() == pytest.approx([0, 1], abs=1e-6)
        assert above.x.tolist() == pytest.approx(
            [0.4, 0.8] if method == "map" else [0, 1], abs=1e-6
        )


@pytest.mark.slow
def test_stall_map(run):
    names = run("stall_map")
    # From the left, the box's increment starts at z₁ + 1 and gains 0.2 a cycle.
    leftmost = names["ticks"][:30]
    assert ((names["stall"][-1, :30] - 5 * (-1 - leftmost)).abs() <= 1).all()
    assert names["skipping"].cycles.max() < 0.6 * names["plain"].cycles.max()
    torch.testing.assert_close(names["skipping"].x, names["plain"].x)


@pytest.mark.slow
def test_error_and_bound(run):
    names = run("error_and_bound")
    for method, errors in names["errors"].items():
        bounds = names["bounds"][method]
        assert (errors <= bounds).all() and (bounds <= 1.001 * errors + 1e-5).all()
        assert (errors[-1] > 1) if method == "map" else (errors[-1] < 1e-4)


def test_nearest_correlation(run):
    names = run("nearest_correlation")
    estimate, repaired = names["estimate"], names["repaired"]
    assert torch.linalg.eigvalsh(estimate)[0] < -0.1
    assert (repaired.diag() == 1).all()
    x = cp.Variable(estimate.shape, PSD=True)
    cp.Problem(cp.Minimize(cp.sum_squares(x - estimate.numpy())), [cp.diag(x) == 1]).solve(
        cp.CLARABEL
    )
    assert abs(repaired.numpy() - x.value).max() < 1e-3


def test_transport(run):
    names = run("transport")
    free, capped = names["plans"].values()
    scaled = (-names["cost"] / 0.01).exp()
    for _ in range(2000):
        scaled = scaled * (names["supply"] / scaled.sum(1))[:, None]
        scaled = scaled * names["demand"] / scaled.sum(0)
    torch.testing.assert_close(free, scaled, atol=1e-9, rtol=0)
    assert free.max() > names["capacity"] == capped.max()
    torch.testing.assert_close(capped.sum(1), names["supply"], atol=1e-9, rtol=0)
    torch.testing.assert_close(capped.sum(0), names["demand"], atol=1e-9, rtol=0)


@pytest.mark.slow
def test_learned_constraint(run):
    names = run("learned_constraint")
    unseen = names["circle"] / 5
    wanted = td.project(unseen, names["hidden"])
    assert names["losses"][0] > 0.1
    torch.testing.assert_close(names["layer"](unseen), wanted, atol=1e-3, rtol=0)


@pytest.mark.slow
def test_compare_methods(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["compare_methods", "near"])
    with torch.random.fork_rng():
        names = runpy.run_path(str(EXAMPLES / "compare_methods.py"), run_name="__main__")
    table = capsys.readouterr().out
    assert table.count(" ms)") == 7 and "over" not in table
    assert names["cell"](*names["measure"]("far", "dykstra", repeats=1)).startswith("over 2,000")
    for problem in names["PROBLEMS"]:
        assert names["measure"](problem, "auto", repeats=1)[0].converged.all()


@pytest.mark.slow
def test_open_questions():
    names = runpy.run_path(str(EXAMPLES / "open_questions.py"))
    (wrong,) = names["generalisation"](sizes=(2,), count=50)
    assert wrong["hybrid"] == 0 < wrong["frozen, slack 1e-09"]
    (rows,) = names["screening"](sizes=(5,), count=50)
    assert rows["violations missed by distance"] == 0 < rows["problems fooled by active rows"]
    sharp, *rounded = names["rounding"](far=-20)
    assert all(row["cycles from (-20, 10)"] > sharp["cycles from (-20, 10)"] for row in rounded)
    cycles = {row["setting"]: row["line and box"] for row in names["step_size"](sizes=())}
    assert cycles["accelerated"] < cycles["beta=1"] / 2 and cycles["beta=2.2"] == 1000
