"""What earlier releases stored still loads, and gives the same values and gradients."""

import io
import tarfile
from functools import cache
from pathlib import Path

import pytest
import torch
from stored_cases import (
    EXPORTED,
    LAYERS,
    OF_3299AA3,
    RESULT_FIELDS,
    SOLVED,
    Draws,
    outcomes,
    value_and_gradients,
)
from torch.testing import assert_close

import torch_dykstra as td

# The releases stopped at a tolerance of 1e-9 in float64, and of 1e-5 in float32.
ACCURACY = {torch.float64: 1e-7, torch.float32: 1e-5}
reads_programs = pytest.mark.skipif(
    torch.__version__ < "2.13", reason="PyTorch does not read the programs of a later PyTorch"
)


@cache
def files_of(release):
    with tarfile.open(Path(__file__).parent / "version_1" / f"{release}.tar.xz") as archive:
        return {entry.name: archive.extractfile(entry).read() for entry in archive}


@pytest.fixture
def load(release):
    def load(name, kind):
        file = io.BytesIO(files_of(release)[f"{name}/{kind}"])
        if kind.endswith(".pt2"):
            return torch.export.load(file).module()
        return torch.load(file, weights_only=kind not in ("layer.pt", "result.pt"))

    return load


def in_each_release(names, marks=()):
    """The `marks` are for the later release."""
    first = [("3299aa3", name) for name in names if name in OF_3299AA3]
    second = [pytest.param("7ef0468", name, marks=marks) for name in names]
    return pytest.mark.parametrize(("release", "name"), first + second)


def assert_reproduces(module, expected):
    z = expected["input"]
    found = value_and_gradients(module, z)
    assert_close(found, expected["output"], rtol=0, atol=ACCURACY[z.dtype])


@in_each_release(LAYERS, pytest.mark.slow)
def test_state_dict(load, name):
    layer = LAYERS[name](Draws(1))
    layer.load_state_dict(load(name, "state.pt"))
    assert_reproduces(layer, load(name, "expected.pt"))


@in_each_release(LAYERS)
def test_pickled_layer(load, name):
    layer, fresh = load(name, "layer.pt"), LAYERS[name](Draws(0))
    assert_reproduces(layer, load(name, "expected.pt"))
    assert repr(layer) == repr(fresh)
    fresh.load_state_dict(layer.state_dict())


@reads_programs
@in_each_release(EXPORTED, pytest.mark.slow)
def test_exported_program(load, name):
    assert_reproduces(load(name, "program.pt2"), load(name, "expected.pt"))


@reads_programs
@in_each_release(["rate_limit", "halfspaces", "ball_and_rows"])
def test_exported_program_on_another_batch(load, name):
    expected = load(name, "expected.pt")
    x = load(name, "program.pt2")(expected["input"].repeat(2, 1, 1))
    assert_close(x, expected["output"]["x"].repeat(2, 1, 1), rtol=0, atol=ACCURACY[x.dtype])


@reads_programs
@in_each_release(["halfspaces"])
def test_exported_program_still_reports_a_failure(load, name):
    program = load(name, "program.pt2")
    dict(program.named_parameters())["sets.1.b"].data.fill_(-100)
    with pytest.raises(td.ProjectionError, match="INFEASIBLE"):
        program(load(name, "expected.pt")["input"])


@reads_programs
@in_each_release(SOLVED, pytest.mark.slow)
def test_exported_solve(load, name):
    found = load(name, "solve.pt2")(load(name, "expected.pt")["input"])
    assert_close(found, load(name, "fields.pt"), rtol=0, atol=ACCURACY[torch.float64])


@in_each_release(SOLVED)
def test_pickled_result(load, name):
    result, fields = load(name, "result.pt"), load(name, "fields.pt")
    found = {field: getattr(result, field) for field in RESULT_FIELDS}
    assert_close(found, fields, rtol=0, atol=ACCURACY[torch.float64])
    assert result.converged.all() and (result.error_bound >= 0).all()
    if name == "dykstra":
        assert_close(result.history.x[-1], result.x)
    warm = load(name, "layer.pt").solve(load(name, "expected.pt")["input"], warm_start=result)
    assert_close(warm.x, fields["x"], rtol=0, atol=ACCURACY[torch.float64])


@pytest.mark.parametrize("release", ["7ef0468"])
def test_pickled_outcomes(load):
    old, new = load("others", "result.pt"), outcomes()
    assert {name: type(each) for name, each in old.items()} == {n: type(e) for n, e in new.items()}
    for field in RESULT_FIELDS:
        assert_close(getattr(old["solve_qp"], field), getattr(new["solve_qp"], field))
    assert_close(old["fast_gradient"].x, new["fast_gradient"].x)
    assert old["status"] is td.Status.UNBOUNDED
    assert (old["error"].result.status == td.Status.INFEASIBLE).all()
