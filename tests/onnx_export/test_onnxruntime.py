"""Files from both of PyTorch's exporters, run in onnxruntime on unseen inputs and batch sizes."""

import math

import onnx
import onnxruntime
import pytest
import scipy.sparse
import torch
from torch import nn
from torch.testing import assert_close

import torch_dykstra as td
from torch_dykstra.runtime.private_torch import onnx_takes_loops

SLOW = pytest.mark.slow
MASK = torch.finfo(torch.float32).min
ROWS = torch.randn(5, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


class Model(nn.Module):
    """A layer's `solve` and its plain call, with more sets made from a second input."""

    def __init__(self, *sets, more=lambda extra: [], is_plain=False, **options):
        super().__init__()
        self.layer, self.more, self.is_plain = (
            td.DykstraProjection(*sets, **options),
            more,
            is_plain,
        )

    def forward(self, z, extra):
        # Adding the second input keeps it in the graph.
        z, more = z + extra[:, None], self.more(extra)
        if self.is_plain:
            return (self.layer(z, *more),)
        result = self.layer.solve(z, *more)
        return result.x, result.status


def draw(batch, dtype=torch.float64):
    return torch.randn(batch, 3, 4, dtype=dtype), torch.randn(batch, 4, dtype=dtype) / 2


def narrow(message):
    """Turn every float64 of an ONNX file into float32, as TensorRT does."""
    double, single = onnx.TensorProto.DOUBLE, onnx.TensorProto.FLOAT
    if isinstance(message, onnx.TensorProto) and message.data_type == double:
        values = onnx.numpy_helper.to_array(message).astype("float32")
        message.CopyFrom(onnx.numpy_helper.from_array(values, message.name))
    elif isinstance(message, onnx.AttributeProto) and (message.name, message.i) == ("to", double):
        message.i = single
    elif getattr(message, "elem_type", None) == double:
        message.elem_type = single
    for field, value in message.ListFields():
        if field.message_type:
            for each in [value] if hasattr(value, "ListFields") else value:
                narrow(each)


def export(model, path, dynamo, dtype=torch.float64):
    batch = {0: torch.export.Dim("batch")}
    axes = {"dynamic_axes": {"z": {0: "batch"}, "extra": {0: "batch"}}}
    axes = {"dynamic_shapes": (batch, batch), "verbose": False} if dynamo else axes
    example = draw(2, dtype)
    torch.onnx.export(
        model.eval(), example, path, dynamo=dynamo, input_names=["z", "extra"], **axes
    )
    onnx.checker.check_model(path)
    assert {node.domain for node in onnx.load(path).graph.node} == {""}
    return load(path)


def load(path, narrowed=False):
    file = onnx.load(path)
    if narrowed:
        narrow(file)
    session = onnxruntime.InferenceSession(file.SerializeToString())
    return lambda z, extra: [
        torch.tensor(each) for each in session.run(None, {"z": z.numpy(), "extra": extra.numpy()})
    ]


def assert_matches(run, model, dtype=torch.float64):
    for batch in (1, 37):
        z, extra = draw(batch, dtype)
        z[1:2, 0, 0], extra[2:3, 1], z[3:4, 2, 2] = math.nan, math.nan, -math.inf
        (x, status), (wanted, truth) = run(z, extra), model(z, extra)
        assert torch.equal(status, truth) and x.dtype == dtype
        assert x[status == td.Status.NOT_FINITE].isnan().all()
        accuracy = 1e-9 if dtype == torch.float64 else 1e-6
        assert_close(x[status == 0], wanted[status == 0], rtol=0, atol=accuracy)
    assert (status == 0).any()


EXACT = {
    "box": lambda: Model(td.Box(-0.3), more=lambda extra: [td.Box(upper=extra[:, None] + 0.125)]),
    "rate limit": lambda: Model(td.Box(-1, 1), more=lambda extra: [td.RateLimit(0.2, extra)]),
    "free rate limit": lambda: Model(td.RateLimit([0.1, 0.2, 0.3, math.inf], fall=0.05)),
    "simplex": lambda: Model(td.Box(upper=0.4), more=lambda e: [td.Simplex(1 + e[:, :1])]),
    "one row": lambda: Model(
        td.Box(-1, 1),
        more=lambda extra: [td.Halfspaces(extra[:, None, None], -0.7)],
        divergence=td.Euclidean([1, 2, 3, 4]),
    ),
    "ball": lambda: Model(more=lambda extra: [td.Ball(extra[:, :1] + 0.75, extra[:, None])]),
    "l1 ball": lambda: Model(td.L1Ball(1.3, 0.1), gradient="surrogate"),
    "cone": lambda: Model(td.SecondOrderCone(0.6)),
}
ITERATIVE = {
    "coupled": lambda **options: Model(
        td.Box(-1, 1),
        td.Halfspaces(nn.Parameter(ROWS[:2].clone()), 0.3),
        td.Slabs(scipy.sparse.csr_array(ROWS[2:].relu().numpy()), -0.5, 0.5),
        more=lambda extra: [td.RateLimit(0.4, extra)],
        **options,
    ),
    "rows per sample": lambda **options: Model(
        td.Monotone(),
        more=lambda extra: [td.Halfspaces(ROWS[:2] + extra[:, None, None], -0.1)],
        **options,
    ),
}


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.mark.parametrize("dynamo", [False, pytest.param(True, marks=SLOW)])
@pytest.mark.parametrize("name", EXACT)
def test_exact_sets(tmp_path, name, dynamo):
    model = EXACT[name]()
    assert_matches(export(model, tmp_path / "model.onnx", dynamo), model)
    assert_matches_without_float64(tmp_path / "model.onnx", model)


@SLOW
@pytest.mark.skipif(not onnx_takes_loops(), reason="this PyTorch cannot export a loop")
@pytest.mark.parametrize(
    ("name", "dtype"), [("coupled", torch.float32), ("rows per sample", torch.float64)]
)
def test_other_polyhedra_in_a_loop(tmp_path, name, dtype):
    model = ITERATIVE[name]()
    run = export(model, tmp_path / "model.onnx", True, dtype)
    assert_matches(run, model, dtype)
    assert_matches_without_float64(tmp_path / "model.onnx", model)
    if name == "coupled":  # Its rate limit lifts masked entries off their bound.
        z, extra = draw(9, dtype)
        x, status = run(z.masked_fill(z < 0, MASK), extra / 4)
        wanted, truth = model(z.masked_fill(z < 0, -1e4), extra / 4)
        assert torch.equal(status, truth) and (status == 0).any()
        assert_close(x[status == 0], wanted[status == 0])


def assert_matches_without_float64(path, model):
    z, extra = draw(200, torch.float32)
    (x, status), (wanted, truth) = load(path, narrowed=True)(z, extra), model(z, extra)
    assert torch.equal(status, truth) and (status == 0).any()
    # Where rows meet at a narrow angle, x is far away, and float32 leaves it four digits.
    assert_close(x[status == 0], wanted[status == 0], rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("dynamo", [False, pytest.param(True, marks=SLOW)])
def test_a_lone_box_has_no_cast(tmp_path, dynamo):
    model = Model(td.Box(-0.3, [0.1, 0.2, 0.3, math.inf]), is_plain=True)
    z, extra = draw(5, torch.float32)
    (x,) = export(model, tmp_path / "model.onnx", dynamo, torch.float32)(z, extra)
    assert torch.equal(x, model(z, extra)[0])
    file, narrowed = onnx.load(tmp_path / "model.onnx"), onnx.load(tmp_path / "model.onnx")
    narrow(narrowed)
    assert file == narrowed
    assert not [node for node in file.graph.node if "Cast" in node.op_type]


@SLOW
@pytest.mark.parametrize("dynamo", [False, True])
def test_masked_entries_that_must_take_mass(tmp_path, dynamo):
    model, path = Model(td.Simplex(), td.Box(upper=0.4), is_plain=True), tmp_path / "model.onnx"
    export(model, path, dynamo, torch.float32)
    z = torch.tensor([1, 0.5, MASK, MASK]).repeat(1, 3, 1)
    for narrowed in (False, True):
        (x,) = load(path, narrowed)(z, torch.zeros(1, 4))
        assert_close(x, torch.tensor([0.4, 0.4, 0.1, 0.1]).expand_as(z))


@SLOW
def test_the_old_exporter_unrolls_the_budget(tmp_path):
    model = ITERATIVE["coupled"](max_cycles=12)
    z, extra = (each / 4 for each in draw(50))
    x, status = export(model, tmp_path / "model.onnx", False)(z, extra)
    assert set(status.tolist()) == {td.Status.CONVERGED, td.Status.MAX_CYCLES}
    wanted, _ = ITERATIVE["coupled"]()(z, extra)
    assert_close(x[status == 0], wanted[status == 0], rtol=0, atol=1e-8)


def test_the_old_exporter_refuses_a_long_budget(tmp_path):
    with pytest.raises(NotImplementedError, match="max_cycles=200 or less"):
        export(ITERATIVE["coupled"](), tmp_path / "model.onnx", False)


@pytest.mark.parametrize("dynamo", [False, pytest.param(True, marks=SLOW)])
@pytest.mark.parametrize("on_failure", ["raise", "ignore"])
def test_a_plain_layer_fails_with_nan_unless_told_not_to(tmp_path, on_failure, dynamo):
    model = Model(
        td.Box(0, 1), more=lambda e: [td.Box(e[:, None])], is_plain=True, on_failure=on_failure
    )
    z, extra = torch.zeros(3, 3, 4), torch.tensor([[0.5] * 4, [0.5, 2, 0, 0], [0.25] * 4])
    (x,) = export(model, tmp_path / "model.onnx", dynamo, torch.float32)(z, extra)
    assert (x[0] == 0.5).all() and (x[2] == 0.25).all()
    assert x[1].isnan().all() if on_failure == "raise" else x[1].isfinite().all()


class Disc(td.ConvexSet):
    def project(self, z):
        return z / z.norm(dim=-1, keepdim=True).clamp(min=1)


@pytest.mark.parametrize("dynamo", [False, pytest.param(True, marks=SLOW)])
@pytest.mark.parametrize(
    ("name", "sets"), [("Ball beside other sets", [td.Ball(), td.Box(0)]), ("Disc", [Disc()])]
)
def test_a_refusal_reaches_the_user(tmp_path, name, sets, dynamo):
    with pytest.raises(RuntimeError, match=f"{name} cannot be"):
        export(Model(*sets), tmp_path / "model.onnx", dynamo)
