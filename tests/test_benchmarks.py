"""The benchmark's own arithmetic: its workloads, oracle, verdicts, file reader and commands."""

import io
import os
from dataclasses import replace
from functools import partial
from importlib.util import find_spec

import numpy as np
import pytest
from public_data import DATA
from scipy import sparse

import torch_dykstra as td
from benchmarks import compare, growth, libraries, measure, polyhedra, ratios, tradeoff, warm_start
from benchmarks.cli import main
from benchmarks.files import read, read_program
from benchmarks.measure import Run, Score
from benchmarks.oracles.conic import reference
from benchmarks.peers import PEERS
from benchmarks.polyhedra import STORED_TOLERANCE
from benchmarks.problems import Problems
from benchmarks.report import figure
from benchmarks.timing import in_kept_process, in_own_process, median_seconds, torch_pass
from benchmarks.workloads import WORKLOADS

TINY = {
    "actuators": {"batch": 2, "steps": 4, "width": 5},
    # Cells of two and of three actuators, so that the workload has two pieces.
    "coupled": {"batch": 2, "steps": 3, "width": 60},
    "dense": {"batch": 3, "size": 10},
    "small": {"batch": 5},
    "single": {},
    # Large enough to go to PIQP, where the others go to DAQP.
    "sparse": {"batch": 2, "size": 210},
    "sparsemax": {"batch": 3, "size": 50},
    "sinkhorn": {"batch": 2, "size": 5},
    "sinkhorn-small": {"batch": 3},
    "sinkhorn-peaked": {"batch": 2, "size": 5},
    "portfolio": {"batch": 2, "size": 20},
    "turnover": {"batch": 2, "size": 8},
    "friction": {"batch": 4},
    "thrust": {"batch": 2, "steps": 6},
    "correlation": {"batch": 2, "size": 4},
    "inequality": {"batch": 4},
    "battery": {"steps": 48},
}
BRIEF = ["--batch", "3", "--duration", "0"]


@pytest.fixture
def in_this_process(monkeypatch):
    """Starting a process for each measurement would take most of these tests' time."""
    for module in (compare, growth, tradeoff, warm_start):
        monkeypatch.setattr(module, "in_own_process", lambda job, *arguments: job(*arguments))
    monkeypatch.setattr(ratios, "_as_ourselves", lambda job, *arguments: job(*arguments))
    monkeypatch.setattr(measure, "in_kept_process", lambda _, job, *arguments: job(*arguments))


def table_rows(text, first_cell):
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in text.splitlines()]
    return [row for row in rows if row[:1] == [first_cell]]


def refusal(capsys, *arguments):
    with pytest.raises(SystemExit) as stop:
        main([str(argument) for argument in arguments])
    assert stop.value.code == 2
    return capsys.readouterr().err.splitlines()[-1]


@pytest.mark.slow
@pytest.mark.parametrize("name", TINY)
def test_the_layer_and_the_peers_are_set_the_same_problem(name):
    workload = WORKLOADS[name](1, **TINY[name])
    answer = workload.reference(len(workload.z))
    x, gradient = torch_pass(workload.layer(), workload.z, workload.cotangent)()
    assert np.abs(answer.x - workload.z).max() > 0.1
    np.testing.assert_allclose(x, answer.x, rtol=0, atol=1e-8)
    np.testing.assert_allclose(gradient, answer.gradient, rtol=0, atol=1e-7)


@pytest.mark.parametrize("name", TINY)
def test_joining_undoes_cutting(name):
    workload = WORKLOADS[name](0, **TINY[name])
    z, cotangent = workload.join([(piece.z, piece.cotangent) for piece in workload.cut(1)])
    assert np.array_equal(z, workload.z[:1])
    assert np.array_equal(cotangent, workload.cotangent[:1])


def test_the_seed_decides_the_draw():
    first, again, other = (Run(seed=seed, batch=2).draw("small").z for seed in (0, 0, 1))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_the_oracle_on_a_repeated_row():
    A = sparse.csr_array([[1.0, 1.0], [2.0, 2.0]])
    z, cotangent = np.array([[2.0, 1.0]]), np.array([[1.0, 0.0]])
    x, gradient = reference(Problems.broadcast(z, cotangent, A, (-np.inf, [1, 2])))
    np.testing.assert_allclose(x, [[1, 0]], atol=1e-12)
    np.testing.assert_allclose(gradient, [[0.5, -0.5]], atol=1e-12)


def test_the_oracle_gives_no_answer_for_an_empty_set():
    z = np.zeros((1, 2))
    empty = Problems.broadcast(z, z, sparse.csr_array([[1.0, 1.0]]), (3, np.inf), box=(-1, 1))
    with pytest.raises(RuntimeError, match="misses the optimality conditions"):
        reference(empty)


def test_a_wrong_answer_shows_in_the_errors():
    run = Run(batch=3, duration=0)
    x, gradient = measure.expected(run, "small")
    x[2, 4] += 0.25
    score = measure.measure_ours(run, "small", measure.Answer(x, gradient + 1))
    assert score.error == pytest.approx(0.25)
    assert score.gradient_error > 0.1


def test_the_ratio_is_to_the_fastest_peer_that_counts():
    def score(microseconds, error, gradient_error=0.0):
        return Score("", 1, microseconds, error, gradient_error)

    peers = {
        "lost": score(1, np.nan),
        "rough": score(4, 2e-3),
        "best": score(50, 1e-3, 0.1),
        "slow": score(90, 0),
    }
    exact, inexact = (compare.Variant(score(2, error), 1) for error in (1e-8, 2e-8))
    assert compare.summary_row("w", exact, peers)[4:] == ["best", "50", "25×", "slow", "90", "45×"]
    assert compare.summary_row("w", inexact, peers)[-1] == "none: our error is too large"
    assert compare.summary_row("w", exact, {"rough": peers["rough"]})[-3:] == ["none", "", ""]


def test_the_median_passes_over_a_slow_first_call(monkeypatch):
    durations = iter([100.0, 2.0, 1.0])
    monkeypatch.setattr("benchmarks.timing.timed", lambda run: (None, next(durations)))
    assert median_seconds(list, duration=0) == 2


def test_figures_have_three_digits_and_no_exponent():
    values = (2_604_999, 999.7, 0.0012345, 0)
    assert [figure(value) for value in values] == ["2,600,000", "1,000", "0.00123", "0"]


@pytest.mark.slow
def test_a_job_in_its_own_process_returns_or_raises():
    assert in_own_process(divmod, 7, 2) == (3, 1)
    with pytest.raises(RuntimeError, match="ZeroDivisionError"):
        in_own_process(divmod, 7, 0)


@pytest.mark.slow
def test_a_kept_process_is_replaced_after_a_crash():
    first = in_kept_process("peer", os.getpid)
    assert in_kept_process("peer", os.getpid) == first
    with pytest.raises(RuntimeError, match="terminated abruptly"):
        in_kept_process("peer", os._exit, 1)
    assert in_kept_process("peer", os.getpid) not in (first, os.getpid())


@pytest.mark.parametrize("peer", ["moreau-active-set", "moreau-ipm", "qpth", "proxsuite"])
@pytest.mark.parametrize("name", ["dense", "small"])
def test_a_peer_solves_the_problem_that_it_is_set(peer, name):
    if find_spec(PEERS[peer].package) is None:
        pytest.skip(f"{peer} is not installed")
    run = Run(batch=2, duration=0)
    score = measure.measure_peer(run, name, measure.expected(run, name), peer)
    assert score.error <= 1e-3
    assert score.gradient_error < 0.1


@pytest.mark.parametrize(
    ("peer", "name"),
    [("entmax", "sparsemax"), ("sinkhorn-loop", "sinkhorn"), ("moreau-ipm", "thrust")],
)
def test_a_rival_agrees_with_the_oracle(peer, name):
    if find_spec(PEERS[peer].package) is None:
        pytest.skip(f"{peer} is not installed")
    run = Run(batch=2, duration=0)
    score = measure.measure_peer(run, name, measure.expected(run, name), peer)
    assert score.error <= PEERS[peer].tolerance
    assert score.gradient_error < 0.01


@pytest.mark.parametrize(
    ("microseconds", "error", "holds"), [(10, 1e-8, "yes"), (11, 0, "**no**"), (1, 2e-8, "**no**")]
)
def test_a_target_holds_if_both_speed_and_error_do(
    in_this_process, monkeypatch, capsys, microseconds, error, holds
):
    peers = {"moreau-ipm": Score("", 1, 1, 2e-3, 0), "moreau-active-set": Score("", 1, 3000, 0, 0)}
    monkeypatch.setattr(ratios, "expected", lambda *_: None)
    monkeypatch.setattr(ratios, "measure_ours", lambda *_: Score("", 1, microseconds, error, 0))
    monkeypatch.setattr(ratios, "for_each_peer", lambda *_: (peers, []))
    main(["actuators", "--ratios"])
    (row,) = table_rows(capsys.readouterr().out, "actuators")
    assert (row[4], row[-3:]) == ("moreau-active-set", [figure(3000 / microseconds), "300", holds])


def test_the_ratios_name_each_rival(in_this_process, monkeypatch, capsys):
    monkeypatch.setattr(ratios, "CYCLES", 3)
    main(["single", "small", "sinkhorn", "--ratios", "--peers", "sinkhorn-loop", *BRIEF])
    output = capsys.readouterr().out
    rivals = {"single, forward only": "torch.clamp", "small": "none", "sinkhorn": "sinkhorn-loop"}
    for label, rival in rivals.items():
        (row,) = table_rows(output, label)
        assert float(row[2]) < 1e-8 and row[4] == rival
    for method in ratios.COMPILED_METHODS:
        (row,) = table_rows(output, method)
        assert float(row[3]) < 1e-8


def test_the_filter_is_checked_in_each_of_its_calls(capsys):
    main(["filter", "--ratios", "--duration", "0"])
    output = capsys.readouterr().out
    for label in ("Simplex", "Monotone", "L1Ball", "A new RateLimit in each call"):
        (row,) = table_rows(output, label)
        assert float(row[2]) < 1e-12


@pytest.mark.parametrize("peer", PEERS.values(), ids=PEERS)
def test_each_form_names_a_workload_and_an_effort(peer):
    assert set(peer.forms) <= set(WORKLOADS)
    assert {form.first_effort for form in peer.forms.values()} <= set(peer.efforts)


@pytest.mark.parametrize("backend", [[], ["--backend", "torch"]])
def test_the_table_says_that_a_peer_is_missing(in_this_process, monkeypatch, capsys, backend):
    monkeypatch.setitem(PEERS, "qpth", replace(PEERS["qpth"], package="not_a_package"))
    main(["small", "--peers", "qpth", *BRIEF, *backend])
    output = capsys.readouterr().out
    assert "qpth is skipped: it is not installed" in output
    (summary,) = table_rows(output, "small")
    assert float(summary[2]) < 1e-8
    (single_precision,) = table_rows(output, "float32, forward")
    assert 1e-9 < float(single_precision[4]) < 1e-4


def test_a_warm_start_leaves_the_answer_alone(in_this_process, capsys):
    main(["small", "--warm-start", *BRIEF])
    rows = table_rows(capsys.readouterr().out, "small")
    assert [float(row[1]) for row in rows] == list(warm_start.DRIFTS)
    assert all(float(row[-1]) < 1e-8 for row in rows)


@pytest.mark.parametrize(
    ("after", "holds"), [((12.0, 26.0), "yes"), ((14.0, 20.0), "**no**"), ((10.0, 27.0), "**no**")]
)
def test_growth_holds_if_both_time_and_memory_do(
    in_this_process, monkeypatch, capsys, after, holds
):
    costs = {4096: (1.0, 2.0), 40_960: after}
    monkeypatch.setattr(growth, "cost", lambda run, case, amount: costs[amount])
    growth.growth(Run(), ["small"])
    (row,) = table_rows(capsys.readouterr().out, "small")
    assert row[-1] == holds


def test_the_plot_is_written(in_this_process, tmp_path, capsys):
    path = tmp_path / "plot.svg"
    main(["small", "--quick", "--plot", str(path), *BRIEF])
    assert "largest error" in path.read_text()
    assert float(table_rows(capsys.readouterr().out, "torch_dykstra, by tol")[-1][-1]) < 1e-8


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["tiny"], "got 'tiny', expected one of actuators"),
        (["--peers", "qpth,osqp"], "got 'qpth,osqp', expected none, or some of"),
        (["--batch", "0"], "1 or more"),
        (["--duration", "nan"], "expected seconds"),
        (["--plot", "plot.txt"], "expected a .png"),
        (["--plot", "no/such/folder/plot.png"], "a folder that exists"),
        (["--polyhedra", "no/such/folder"], "does not exist"),
        (["grid"], "pass --grid PATH"),
        (["--grid", "."], "expected an .npz file"),
    ],
)
def test_a_bad_argument_is_named(capsys, arguments, message):
    assert message in refusal(capsys, *arguments)


def triangle(**changes):
    """The bytes of a file for x₀ + x₁ ≤ 1 and x ≥ 0. A change to `None` leaves an array out."""
    arrays = {
        "data": [1.0, 1.0],
        "indices": [0, 1],
        "indptr": [0, 2],
        "lower": [-np.inf],
        "upper": [1],
        "box_lower": [0, 0],
        "box_upper": [np.inf, np.inf],
        "z": np.float32([2.0, 1.5]),
        "x": [0.75, 0.25],
    } | changes
    file = io.BytesIO()
    np.savez(file, **{name: array for name, array in arrays.items() if array is not None})
    return file.getvalue()


def test_each_polyhedron_gets_its_verdict(tmp_path, capsys):
    (tmp_path / "good.NPZ").write_bytes(triangle())
    (tmp_path / "elsewhere.npz").write_bytes(triangle(x=[0.75, 0.2501]))
    (tmp_path / "empty.npz").write_bytes(triangle(upper=[-1]))
    (tmp_path / "._good.npz").write_bytes(b"Finder's notes")
    main(["--polyhedra", str(tmp_path)])
    output = capsys.readouterr().out
    for name, status, verdict in [
        ("good", "CONVERGED", "right"),
        ("elsewhere", "CONVERGED", "**wrong**"),
        ("empty", "INFEASIBLE", "**wrong**"),
    ]:
        (row,) = table_rows(output, name)
        assert (row[1:3], row[-2:]) == (["2", status], ["yes", verdict])
    assert "Of 3: 1 right, 0 unfinished, 2 wrong" in output


def test_an_unfinished_polyhedron_is_never_right():
    assert polyhedra.Outcome(td.Status.MAX_CYCLES, 0, 1e-5, True).verdict == "unfinished"


@pytest.mark.parametrize(
    ("ours", "clarabel", "is_cliff"), [(0.5, 0.1, False), (0.51, 0.1, True), (0.02, 1e-4, False)]
)
def test_a_cliff_is_both_slower_than_clarabel_and_slow(ours, clarabel, is_cliff):
    times = {"seconds": ours, "clarabel_seconds": clarabel}
    assert polyhedra.Outcome(td.Status.CONVERGED, 0, 1, True, **times).is_cliff == is_cliff


def test_each_battery_is_another_draw(monkeypatch, capsys):
    monkeypatch.setitem(WORKLOADS, "battery", partial(WORKLOADS["battery"], **TINY["battery"]))
    main(["--batteries", "2", "--seed", "3"])
    output = capsys.readouterr().out
    assert table_rows(output, "seed 4") and "Of 2: 2 right" in output


def test_a_grid_varies_the_demand_of_its_file(tmp_path):
    path = tmp_path / "two_generators.npz"
    path.write_bytes(triangle(lower=[1], box_upper=[0.7, 0.7]))
    run = Run(batch=20, duration=0, grid=path)
    answer = measure.expected(run, "grid")
    demand = answer.x.sum(axis=1)
    assert 0.76 < demand.min() < 0.9 < demand.max() < 1.05
    assert measure.measure_ours(run, "grid", answer).error < 1e-8


BAD_FILES = {
    "not a NumPy archive": b"z,x\n1,2\n",
    "cut short": triangle()[:500],
    "Bad CRC": triangle().replace(np.float64(0.75).tobytes(), bytes(8)),
    "lacks the arrays upper, x": triangle(upper=None, x=None),
    "Object arrays cannot be loaded": triangle(z=np.array([1.0, None])),
    "z must be a vector of reals, but is float64 of shape (2, 1)": triangle(z=[[2.0], [1.5]]),
    "indices must be a vector of integers": triangle(indices=[0.0, 1.0]),
    "z[1] is inf": triangle(z=[0, np.inf]),
    "upper[0] is nan": triangle(upper=[np.nan]),
    "x has 3 entries, but z has 2": triangle(x=[0, 0, 0]),
    "no 1 × 2 CSR matrix: indices must be < 2": triangle(indices=[1, 2]),
    "no 1 × 2 CSR matrix: index pointer size": triangle(indptr=[0, 1, 2]),
    "indptr ends at 1, but data has 2 entries": triangle(indptr=[0, 1]),
}


@pytest.mark.parametrize("message", BAD_FILES)
def test_a_bad_file_is_named_with_its_fault(tmp_path, capsys, message):
    (tmp_path / "a.npz").write_bytes(triangle())
    (tmp_path / "b.npz").write_bytes(BAD_FILES[message])
    complaint = refusal(capsys, "--polyhedra", tmp_path)
    assert str(tmp_path / "b.npz") in complaint
    assert message in complaint


def test_a_folder_without_problems_is_refused(tmp_path, capsys):
    assert "holds no .npz files" in refusal(capsys, "--polyhedra", tmp_path)


PUBLIC = DATA / "polyhedra"


@pytest.mark.skipif(not PUBLIC.is_dir(), reason="needs the Maros-Mészáros feasible sets")
@pytest.mark.slow
def test_the_public_polyhedra_are_right_with_finite_gradients():
    with td.backend("auto"):
        outcomes = {
            path.stem: polyhedra.judge(*polyhedra.stored_case(read(path)), STORED_TOLERANCE)
            for path in PUBLIC.glob("*.npz")
        }
    assert len(outcomes) == 49
    assert not {n: o for n, o in outcomes.items() if o.verdict != "right" or not o.finite_gradient}


def program(**changes):
    """The least x₀ + x₁ for which [[x₀, 1], [1, x₁]] is positive semidefinite, as a file."""
    arrays = {"q": [1.0, 1.0], "g": [0.0, 1, 1, 0], "objective": 2.0, "lower": [], "upper": []}
    arrays |= {"box_lower": [-9, -9], "box_upper": [9, 9]}
    arrays |= {"cone_kinds": ["semidefinite"], "cone_sizes": [2]}
    for name, dense in {
        "A": np.zeros((0, 2)),
        "P": np.zeros((2, 2)),
        "F": np.eye(4)[:, ::3],
    }.items():
        matrix = sparse.csr_array(dense)
        arrays |= {
            f"{name}_{part}": getattr(matrix, part) for part in ("data", "indices", "indptr")
        }
    file = io.BytesIO()
    np.savez(file, **{name: a for name, a in (arrays | changes).items() if a is not None})
    return file.getvalue()


def test_each_program_gets_its_verdict(tmp_path, capsys):
    cases = {
        "good": (program(), "CONVERGED", "right"),
        "elsewhere": (program(objective=2.001), "CONVERGED", "**wrong**"),
        "empty": (program(box_upper=[0.5, 1], objective=np.nan), "INFEASIBLE", "right"),
    }
    for name, (contents, _, _) in cases.items():
        (tmp_path / f"{name}.npz").write_bytes(contents)
    (tmp_path / "logs.npz").write_bytes(program(cone_kinds=["exponential"], cone_sizes=[4]))
    main(["--libraries", str(tmp_path)])
    output = capsys.readouterr().out
    for name, (_, status, verdict) in cases.items():
        (row,) = table_rows(output, name)
        assert (row[2], row[-1]) == (status, verdict)
    assert "Of 3: 2 right, 0 unfinished, 1 wrong" in output and "cones: logs." in output


BAD_PROGRAMS = {
    "lacks the arrays objective": program(objective=None),
    "objective must be one number": program(objective=[1, 2]),
    "but one is 'round'": program(cone_kinds=["round"]),
    "the cones have 9 rows, but g has 4": program(cone_sizes=[3]),
    "no 4 × 2 CSR matrix": program(F_indices=[0, 2]),
}


@pytest.mark.parametrize("message", BAD_PROGRAMS)
def test_a_bad_program_is_named_with_its_fault(tmp_path, capsys, message):
    (tmp_path / "b.npz").write_bytes(BAD_PROGRAMS[message])
    complaint = refusal(capsys, "--libraries", tmp_path)
    assert str(tmp_path / "b.npz") in complaint and message in complaint


@pytest.mark.skipif(not (DATA / "libraries").is_dir(), reason="needs the public programs")
@pytest.mark.slow
def test_the_public_programs_are_right_and_mostly_exact():
    programs = {path.stem: read_program(path) for path in (DATA / "libraries").glob("*.npz")}
    outcomes = {
        name: libraries.judge(name, stored, libraries.solve(stored))
        for name, stored in programs.items()
        if all(cone.kind != "exponential" for cone in stored.cones)
    }
    assert outcomes and not {name: o for name, o in outcomes.items() if o.verdict != "right"}
    statuses = [each.status for each in outcomes.values() if each.is_polyhedral]
    assert statuses.count(td.Status.INACCURATE) <= len(statuses) / 10
