"""What earlier releases stored still loads, and gives the same values and gradients."""

import io
import tarfile
from pathlib import Path

import pytest
import torch
from stored_cases import EXPORTED, LAYERS, RESULT_FIELDS, SOLVED, Draws, value_and_gradients
from torch.testing import assert_close

import torch_dykstra as td

# The release stopped at a tolerance of 1e-9 in float64, and of 1e-5 in float32.
ACCURACY = {torch.float64: 1e-7, torch.float32: 1e-5}
reads_programs = pytest.mark.skipif(
    torch.__version__ < "2.13", reason="PyTorch does not read the programs of a later PyTorch"
)


@pytest.fixture(scope="module")
def load():
    with tarfile.open(Path(__file__).parent / "version_1" / "stored.tar.xz") as archive:
        files = {entry.name: archive.extractfile(entry).read() for entry in archive}

    def load(name, kind):
        file = io.BytesIO(files[f"{name}/{kind}"])
        if kind.endswith(".pt2"):
            return torch.export.load(file).module()
        return torch.load(file, weights_only=kind not in ("layer.pt", "result.pt"))

    return load


def assert_reproduces(module, expected):
    z = expected["input"]
    found = value_and_gradients(module, z)
    assert_close(found, expected["output"], rtol=0, atol=ACCURACY[z.dtype])


@pytest.mark.parametrize("name", LAYERS)
def test_state_dict(load, name):
    layer = LAYERS[name](Draws(1))
    layer.load_state_dict(load(name, "state.pt"))
    assert_reproduces(layer, load(name, "expected.pt"))


@pytest.mark.parametrize("name", LAYERS)
def test_pickled_layer(load, name):
    layer, fresh = load(name, "layer.pt"), LAYERS[name](Draws(0))
    assert_reproduces(layer, load(name, "expected.pt"))
    assert repr(layer) == repr(fresh)
    fresh.load_state_dict(layer.state_dict())


@reads_programs
@pytest.mark.parametrize("name", EXPORTED)
def test_exported_program(load, name):
    assert_reproduces(load(name, "program.pt2"), load(name, "expected.pt"))


@reads_programs
@pytest.mark.parametrize("name", ["rate_limit", "halfspaces", "ball_and_rows"])
def test_exported_program_on_another_batch(load, name):
    expected = load(name, "expected.pt")
    x = load(name, "program.pt2")(expected["input"].repeat(2, 1, 1))
    assert_close(x, expected["output"]["x"].repeat(2, 1, 1), rtol=0, atol=ACCURACY[x.dtype])


@reads_programs
def test_exported_program_still_reports_a_failure(load):
    program = load("halfspaces", "program.pt2")
    dict(program.named_parameters())["sets.1.b"].data.fill_(-100)
    with pytest.raises(td.ProjectionError, match="INFEASIBLE"):
        program(load("halfspaces", "expected.pt")["input"])


@reads_programs
@pytest.mark.parametrize("name", SOLVED)
def test_exported_solve(load, name):
    found = load(name, "solve.pt2")(load(name, "expected.pt")["input"])
    assert_close(found, load(name, "fields.pt"), rtol=0, atol=ACCURACY[torch.float64])


@pytest.mark.parametrize("name", SOLVED)
def test_pickled_result(load, name):
    result, fields = load(name, "result.pt"), load(name, "fields.pt")
    found = {field: getattr(result, field) for field in RESULT_FIELDS}
    assert_close(found, fields, rtol=0, atol=ACCURACY[torch.float64])
    assert result.converged.all() and (result.error_bound >= 0).all()
    if name == "dykstra":
        assert_close(result.history.x[-1], result.x)
    warm = load(name, "layer.pt").solve(load(name, "expected.pt")["input"], warm_start=result)
    assert_close(warm.x, fields["x"], rtol=0, atol=ACCURACY[torch.float64])
