"""The habits of a built-in module: dtypes, state dicts and autocast."""

import copy
import io

import pytest
import scipy.sparse
import torch
from networks import Actuators, Coupled, Polyhedron, inputs, random, value_and_gradients
from torch import nn
from torch.testing import assert_close

import torch_dykstra as td

pytestmark = pytest.mark.usefixtures("route")


@pytest.fixture(params=[Actuators, Polyhedron, Coupled])
def model(request):
    torch.manual_seed(0)
    return request.param()


def test_float_and_double(model):
    expected = value_and_gradients(model, model)
    narrow = copy.deepcopy(model).float()
    assert {t.dtype for t in narrow.state_dict().values()} <= {torch.float32, torch.int64}
    found = value_and_gradients(lambda *given: narrow(*(t.float() for t in given)).double(), narrow)
    assert_close(found, expected, rtol=1e-4, atol=1e-4, check_dtype=False)
    wide = narrow.to(torch.float64)
    assert_close(value_and_gradients(wide, wide), expected, rtol=1e-5, atol=1e-5)


def test_a_state_dict_holds_tensors_only(model):
    file = io.BytesIO()
    torch.save(model.state_dict(), file)
    fresh = type(model)()
    for tensor in fresh.state_dict().values():
        tensor.zero_()
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert_close(value_and_gradients(fresh, fresh), value_and_gradients(model, model))


def test_the_keys_of_a_state_dict_never_change():
    """Users' checkpoints depend on these."""
    layer = td.DykstraProjection(
        td.Box(),
        td.Halfspaces([[1]], 0),
        td.Hyperplanes(scipy.sparse.eye_array(1), 0),
        td.Slabs([[1]], 0, 1),
        td.RateLimit(1),
        td.RateLimit(1, 0, fall=2),
        td.Simplex(),
        td.Ball(),
        td.SecondOrderCone(),
        divergence=td.Euclidean([1]),
    )
    keys = "0.lower 0.upper 1.A 1.b 2.b 2.A.values 2.A.indices 3.A 3.lower 3.upper 4.rate 5.rate "
    keys += "5.previous 5.fall 6.total 7.radius 7.center"
    assert set(layer.state_dict()) == {f"sets.{key}" for key in keys.split()} | {
        "divergence.weights"
    }


def test_deepcopy_has_its_own_parameters(model):
    twin = copy.deepcopy(model)
    expected = value_and_gradients(model, model)
    for parameter in model.parameters():
        parameter.data.zero_()
    assert_close(value_and_gradients(twin, twin), expected)


def test_parameters_buffers_and_graphs():
    scale = torch.tensor(0.5, requires_grad=True)
    box = td.Box(-2 * scale, nn.Parameter(torch.ones(())))
    assert [name for name, _ in box.named_parameters()] == ["upper"]
    assert [name for name, _ in box.named_buffers()] == ["lower"]
    td.project(torch.tensor([-3.0, -3, 3]), box).sum().backward()
    assert (scale.grad, box.upper.grad) == (-4, 1)


def test_repr():
    rows = td.Halfspaces(nn.Parameter(torch.ones(2, 3)), 1)
    text = repr(td.DykstraProjection(td.Box(-1, 1), rows, method="hybrid"))
    for part in ("method='hybrid'", "Box(lower=-1, upper=1)", "A=tensor[2, 3] (learned)"):
        assert part in text


def test_in_a_sequential():
    torch.manual_seed(0)
    linear, z = nn.Linear(3, 3), random(5, 3).float()
    outputs = [
        nn.Sequential(linear, last)(z) for last in (td.DykstraProjection(td.Box(0)), nn.ReLU())
    ]
    assert torch.equal(*outputs)
    assert_close(*[torch.autograd.grad(x.square().sum(), linear.weight) for x in outputs])


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("autocast", [False, True])
def test_half_precision_is_float32_rounded(model, dtype, autocast):
    """Autocast must not reach the solver, nor its backward pass."""
    model.float().linear = nn.Identity()

    def run(cast):
        z, extra = inputs()
        z, extra = z.to(dtype).requires_grad_(), extra.float().requires_grad_()
        more = td.RateLimit(0.6, previous=0.2 * extra)
        with torch.autocast(z.device.type, dtype, enabled=autocast and not cast):
            x = model.layer(z.float(), more).to(dtype) if cast else model.layer(z, more)
            return x, *torch.autograd.grad(x, [z, extra, *model.parameters()], z)

    found = run(cast=False)
    assert found[0].dtype == dtype
    assert_close(found, run(cast=True))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32])
def test_rounding_the_output_breaks_a_row_by_no_more_than_the_docs_say(dtype):
    z, rows = (3 * random(50, 8)).to(dtype), td.Halfspaces(random(6, 8, seed=1), 0.3)
    x = td.project(z, rows).double()
    assert (rows.violation(x) <= torch.finfo(dtype).eps / 2 * x.norm(dim=-1)).all()
