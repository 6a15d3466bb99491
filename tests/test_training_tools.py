"""The layer keeps its constraints under the tools that copy, move, wrap or average a model."""

import copy
import io
import math

import lightning
import numpy as np
import pytest
import scipy.sparse
import torch
from torch import nn
from torch.nn.utils import parametrize
from torch.optim import swa_utils
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torch_dykstra as td
from torch_dykstra.runtime import memory

INF = math.inf
Layer = td.DykstraProjection
ROWS = np.array([[1.0, 0, 0, 3, 0, 0, 0, 7], [0, 0, 0, 0, 0, 0, 3, 3], [0, 7, 0, -3, 0, 0, 0, 0]])


def normal(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


Z = 3 * normal(3, 2, 8)


class Capped(td.ConvexSet):
    """A user's set, with an index, a mask and an infinite bound."""

    def __init__(self):
        super().__init__()
        self.index, self.mask = torch.tensor([3, 6, 7]), torch.tensor([True, False, True])
        self.upper = torch.tensor([0.5, 0.5, INF])

    def project(self, z):
        part = z[..., self.index]
        return z.index_copy(-1, self.index, torch.where(self.mask, part.minimum(self.upper), part))


FROM_NUMBERS = {
    "box": lambda: Layer(td.Box(lower=0)),
    "slabs": lambda: Layer(td.Slabs(ROWS, [-INF, 0, -1], [0.5, INF, -1])),
    "scipy": lambda: Layer(td.Halfspaces(scipy.sparse.csr_array(ROWS), [0.5, 0.5, INF])),
    "rates": lambda: Layer(td.RateLimit(0.3, [0.1] * 8, fall=INF)),
    "ball": lambda: Layer(td.Ball([INF, 1])),
    "nested": lambda: Layer(td.Preimage(td.Part(td.Box(upper=0.5), [0, 2]), ROWS)),
    "weights": lambda: Layer(td.Simplex(3), divergence=td.Euclidean(np.arange(1, 9))),
    "metric": lambda: Layer(
        td.Box(upper=0),
        divergence=td.Mahalanobis(scipy.sparse.csr_array(ROWS.T @ ROWS + np.eye(8))),
    ),
}
FROM_TENSORS = {
    "integers": lambda: Layer(td.Halfspaces(torch.tensor(ROWS).long(), torch.tensor([3, 7, -3]))),
    "learned": lambda: Layer(td.Box(nn.Parameter(torch.tensor([[-INF], [-1.0]])))),
    "expanded": lambda: Layer(td.Box(upper=torch.tensor([[INF], [1.0]]).expand(2, 8))),
    "coo": lambda: Layer(td.Halfspaces(torch.tensor(ROWS).to_sparse(), 0.5)),
    "csr": lambda: Layer(td.Halfspaces(torch.tensor(ROWS).to_sparse_csr(), 0.5)),
    "parametrized": lambda: Layer(
        parametrize.register_parametrization(td.Box(upper=[[INF], [0]]), "upper", nn.Softplus())
    ),
    "user": lambda: Layer(Capped()),
}
LAYERS = FROM_NUMBERS | FROM_TENSORS
# PyTorch averages no sparse or boolean buffer, in any module.
AVERAGEABLE = [name for name in LAYERS if name not in ("coo", "csr", "user")]
AVERAGES = {
    "swa": {},
    "ema": {"multi_avg_fn": swa_utils.get_ema_multi_avg_fn(0.9)},
    "ema, one by one": {"avg_fn": swa_utils.get_ema_avg_fn(0.7)},
    "custom": {"avg_fn": lambda average, new, count: average + (new - average) / (count + 1)},
}


def dense(state):
    return {name: tensor.to_dense().double() for name, tensor in state.items()}


@pytest.mark.parametrize("average", AVERAGES)
@pytest.mark.parametrize("name", AVERAGEABLE)
def test_weight_averaging_keeps_the_constraints(name, average):
    layer, fresh = LAYERS[name](), LAYERS[name]()
    for each in (layer, fresh):
        each.weight = nn.Parameter(torch.ones(()))  # AveragedModel needs one.
    for use_buffers in (True, False):
        averaged = swa_utils.AveragedModel(layer, use_buffers=use_buffers, **AVERAGES[average])
        for _ in range(6):
            averaged.update_parameters(layer)
        assert_close(averaged(Z), fresh(Z), atol=1e-6, rtol=0)
        averaged.update_parameters(layer)
        found, expected = averaged.module.state_dict(), fresh.state_dict()
        assert_close(dense(found), dense(expected), atol=1e-6, rtol=0)
    assert torch.equal(layer(Z), fresh(Z))


def test_an_averaged_bound_is_right_wherever_it_is_read():
    layer = Layer(td.Box(nn.Parameter(torch.tensor([-INF, 0.0]))))
    averaged, z = swa_utils.AveragedModel(layer, use_buffers=True), torch.full((2,), -9.0)
    box = averaged.module.sets[0]
    readers = [
        lambda: box.lower.detach().clamp(min=-9),
        lambda: box.project(z),
        lambda: averaged.module.solve(z).x,
        lambda: copy.deepcopy(averaged)(z),
        lambda: torch.vmap(averaged)(z[None])[0],
        lambda: next(averaged.parameters()).clamp(min=-9),
    ]
    for count, read in enumerate([*readers, *readers]):
        averaged.update_parameters(layer)
        assert_close(read(), torch.tensor([-9, count / 2]))
        layer.sets[0].lower.data[1] += 1
    box.upper = torch.tensor(math.nan)
    assert averaged(z).isnan().all()


def test_averaging_the_entries_of_a_state_dict():
    layer = LAYERS["scipy"]()
    twin = copy.deepcopy(layer)
    for _ in range(5):
        for old, new in zip(twin.state_dict().values(), layer.state_dict().values(), strict=True):
            old.copy_(old + 0.3 * (new - old) - 1e-14)
    assert_close(twin(Z), layer(Z))


@pytest.mark.slow
def test_lightnings_weight_averaging(tmp_path):
    class Model(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.linear = nn.Linear(8, 8).double()
            self.layers = nn.ModuleList(
                LAYERS[name]() for name in AVERAGEABLE if name != "expanded"
            )

        def training_step(self, batch):
            return self.layers[2](self.linear(batch)).square().sum()

        def validation_step(self, batch):
            seen.append([layer(Z) for layer in self.layers])

        def configure_optimizers(self):
            return torch.optim.SGD(self.linear.parameters(), lr=1e-3)

    model, seen, batches = Model(), [], [Z] * 3
    expected = [layer(Z) for layer in model.layers]
    trainer = lightning.Trainer(
        accelerator="cpu",
        max_epochs=2,
        limit_val_batches=1,
        callbacks=[lightning.pytorch.callbacks.WeightAveraging()],
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    trainer.fit(model, *[torch.utils.data.DataLoader(batches, batch_size=None)] * 2)
    trainer.save_checkpoint(tmp_path / "last.ckpt")
    assert len(seen) == 3
    for trained in (model, Model.load_from_checkpoint(tmp_path / "last.ckpt")):
        seen.append([layer(Z) for layer in trained.layers])
    assert_close(seen, [expected] * 5)


def materialised(module):
    module.to_empty(device="cpu")
    for each in module.modules():
        if hasattr(each, "reset_parameters"):
            each.reset_parameters()
    return module


@pytest.mark.parametrize("name", FROM_NUMBERS)
def test_built_on_the_meta_device_from_numbers(name):
    with torch.device("meta"):
        layer = LAYERS[name]()
        assert layer(torch.empty(Z.shape)).is_meta
    assert torch.equal(materialised(layer)(Z), LAYERS[name]()(Z))


@pytest.mark.parametrize("stop", ["meta", "cpu"])
@pytest.mark.parametrize("name", [name for name in LAYERS if name != "csr"])
def test_emptying_a_built_layer_keeps_its_values(name, stop):
    assert torch.equal(materialised(LAYERS[name]().to(stop))(Z), LAYERS[name]()(Z))


@pytest.mark.parametrize("remedy", ["load", "assign", "copy"])
@pytest.mark.parametrize("name", ["integers", "learned", "user", "weights", "parametrized"])
def test_values_that_were_never_given_are_an_error(name, remedy):
    make = {
        **LAYERS,
        "weights": lambda: Layer(td.Simplex(), divergence=td.Euclidean(torch.arange(1.0, 9))),
        "parametrized": lambda: Layer(
            parametrize.register_parametrization(td.Ball(torch.ones(())), "radius", nn.Softplus())
        ),
    }[name]
    with torch.device("meta"):
        layer = make()
    for prepare in (lambda: None, lambda: materialised(layer)):
        prepare()
        with pytest.raises(ValueError, match=r"meta device.*never given"):
            layer(Z)
    real = make()
    if remedy == "copy":
        for key, tensor in layer.state_dict(keep_vars=True).items():
            tensor.data.copy_(real.state_dict()[key])
    else:
        layer.load_state_dict(real.state_dict(), assign=remedy == "assign")
    assert torch.equal(layer(Z), real(Z))


def test_resetting_goes_back_to_the_constructors_numbers():
    layer = Layer(td.Box(-1, 1))
    layer.sets[0].lower.fill_(-2)
    layer.sets[0].upper = torch.tensor([3.0, 4.0])
    layer.reset_parameters()
    assert layer(torch.tensor([-9.0, 9.0])).tolist() == [-1, 4]


def from_pretrained(make, checkpoint, initialise=lambda module: None):
    """The steps of Transformers 5, with sevens for uninitialised memory."""
    with torch.device("meta"):
        model = make()
    for key in model.state_dict():
        path, _, name = key.rpartition(".")
        module = model.get_submodule(path)
        is_learned = name in module._parameters
        old = model.get_parameter(key) if is_learned else model.get_buffer(key)
        new = (
            checkpoint[key].clone() if key in checkpoint else torch.full_like(old, 7, device="cpu")
        )
        new = nn.Parameter(new) if is_learned else new
        if key in checkpoint:
            new._is_hf_initialized = True
        setattr(module, name, new)

    def initialise_once(module):
        if not getattr(module, "_is_hf_initialized", False):
            initialise(module)
            module._is_hf_initialized = True

    return model.apply(initialise_once)


@pytest.mark.parametrize("name", FROM_NUMBERS)
def test_from_pretrained_without_the_layers_keys(name):
    assert torch.equal(from_pretrained(LAYERS[name], {})(Z), LAYERS[name]()(Z))


@pytest.mark.parametrize("name", ["integers", "learned", "user"])
def test_from_pretrained_keeps_real_tensors_and_reports_unknown_ones(name):
    def make():
        with torch.device("cpu"):
            return LAYERS[name]()

    assert torch.equal(from_pretrained(make, {})(Z), make()(Z))
    with pytest.raises(ValueError, match="never given"):
        from_pretrained(LAYERS[name], {})(Z)


def test_from_pretrained_leaves_what_was_loaded_or_initialised():
    def initialise(module):
        if isinstance(module, td.Box):
            module.reset_parameters()
            module.upper.data.fill_(3)

    checkpoint = {"sets.0.lower": torch.tensor(-2.0, dtype=torch.float64)}
    layer = from_pretrained(lambda: Layer(td.Box(-1, 1)), checkpoint, initialise)
    assert layer(torch.tensor([-9.0, 9.0])).tolist() == [-2, 3]


def test_transformers_leaves_a_tensor_that_a_constructor_assigned():
    box = td.Box(-1, 1)
    box.upper = torch.tensor(3.0, dtype=torch.float64)
    assert not hasattr(box, "_is_hf_initialized") and box.upper == 3


@pytest.mark.parametrize("name", FROM_NUMBERS)
def test_resetting_mends_what_any_loader_emptied(name):
    layer, assigned = LAYERS[name](), []
    for module in layer.modules():
        for key, tensor in [*module.named_buffers(recurse=False)]:
            assigned.append(torch.full_like(tensor, 7))
            setattr(module, key, assigned[-1])
    layer.reset_parameters()
    assert torch.equal(layer(Z), LAYERS[name]()(Z))
    assert all((each == 7).all() for each in assigned)


def test_moving_a_layer_keeps_a_sparse_tensor_that_its_owner_may_change():
    A = torch.tensor([[1.0, 0]]).to_sparse()
    layer = Layer(td.Halfspaces(A, 1)).to("cpu")
    for _ in range(3):
        assert layer(torch.full((2,), 4.0)).tolist() == [1, 4]
    A.mul_(2)
    assert layer(torch.full((2,), 4.0)).tolist() == [0.5, 4]
    assert layer.double().sets[0].A.dtype == torch.float64


def limits_of(rank, folder):
    torch.distributed.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    found, own = {}, td.Box(upper=1.0 + rank)
    for remedy in ("none", "per call", "no broadcast"):
        model = nn.Module()
        model.bias = nn.Parameter(torch.full((2,), 9.0))
        rows = td.Halfspaces(scipy.sparse.csr_array([[0, 1.0]]), 0.5)
        model.layer = Layer(rows) if remedy == "per call" else Layer(rows, copy.deepcopy(own))
        model.forward = lambda *more, model=model: model.layer(model.bias, *more)
        wrapped = nn.parallel.DistributedDataParallel(
            model, broadcast_buffers=remedy != "no broadcast"
        )
        x = wrapped(own) if remedy == "per call" else wrapped()
        x.sum().backward()
        found[remedy] = x.tolist()
    torch.save(found, folder / f"{rank}.pt")
    torch.distributed.destroy_process_group()


@pytest.mark.slow
@pytest.mark.skipif(not torch.distributed.is_available(), reason="needs torch.distributed")
def test_a_ranks_own_limits_need_one_of_the_documented_remedies(tmp_path):
    torch.multiprocessing.spawn(limits_of, (tmp_path,), nprocs=2)
    expected = {"none": [1, 0.5], "per call": [2, 0.5], "no broadcast": [2, 0.5]}
    assert torch.load(tmp_path / "1.pt") == expected


class Doubled(nn.Module):
    def forward(self, raw):
        return 2 * raw

    def right_inverse(self, value):
        return value / 2


def holding(convex):
    return Layer(convex), convex


def measured_by(divergence):
    return Layer(td.Simplex(), divergence=divergence), divergence


SQUARE = 2 * normal(3, 4, 4, seed=1)
# From a tensor to a layer and the module that holds it, with that tensor's name and a value.
HOLDERS = {
    "box": (lambda t: holding(td.Box(upper=t)), "upper", torch.ones(4)),
    "matrix": (lambda t: holding(td.Halfspaces(t, 0.5)), "A", normal(2, 4)),
    "hyperplanes": (lambda t: holding(td.Hyperplanes(normal(2, 4), t)), "b", torch.ones(2)),
    "rate": (lambda t: holding(td.RateLimit(t)), "rate", torch.ones(4)),
    "previous": (lambda t: holding(td.RateLimit(0.5, t)), "previous", torch.ones(4)),
    "fall": (lambda t: holding(td.RateLimit(0.5, fall=t)), "fall", torch.ones(())),
    "simplex": (lambda t: holding(td.Simplex(t)), "total", torch.ones(())),
    "ball": (lambda t: holding(td.Ball(t)), "radius", torch.ones(())),
    "l1 ball": (lambda t: holding(td.L1Ball(1, t)), "center", torch.ones(4)),
    "cone": (lambda t: holding(td.SecondOrderCone(t)), "slope", torch.ones(())),
    "floor": (lambda t: holding(td.PositiveSemidefinite(t)), "floor", torch.ones(())),
    "preimage": (lambda t: holding(td.Preimage(td.Box(-1, 1), t)), "A", normal(2, 4)),
    "weights": (lambda t: measured_by(td.Euclidean(t)), "weights", torch.arange(1.0, 5)),
    "metric": (lambda t: measured_by(td.Mahalanobis(t)), "Q", torch.eye(4) + 0.3),
}


def parametrized(name, kind=nn.Parameter):
    make, attribute, value = HOLDERS[name]
    layer, holder = make(kind(value.double().clone()))
    parametrize.register_parametrization(holder, attribute, Doubled())
    return layer, holder


@pytest.mark.parametrize("kind", [nn.Parameter, torch.clone], ids=["parameter", "buffer"])
@pytest.mark.parametrize("name", HOLDERS)
def test_parametrize_as_on_a_linear_layer(name, kind):
    (make, attribute, value), (layer, holder) = HOLDERS[name], parametrized(name, kind)
    before, other = (
        layer(SQUARE),
        (0.5 * value.double() * (1 + value.double().abs())).requires_grad_(),
    )
    assert_close(before, make(value.double())[0](SQUARE))
    twin, result = copy.deepcopy(layer), layer.solve(SQUARE)
    setattr(holder, attribute, other.detach().clone() / 2)
    expected = make(other / 2)[0](SQUARE)
    assert_close(layer(SQUARE), expected)
    assert_close(twin(SQUARE), before)
    assert (result.violation < 1e-9).all()
    if kind is nn.Parameter:
        (found,) = torch.autograd.grad(layer(SQUARE).sin().sum(), list(layer.parameters()))
        assert_close(found, 4 * torch.autograd.grad(expected.sin().sum(), other)[0])
    twin.load_state_dict(layer.state_dict())
    parametrize.remove_parametrizations(holder, attribute)
    assert_close(layer(SQUARE), expected)


def exported(module, *inputs, **options):
    file = io.BytesIO()
    torch.export.save(torch.export.export(module, inputs, **options), file)
    return torch.export.load(io.BytesIO(file.getvalue())).module()


def compiled(module, *inputs, **options):
    torch.compiler.reset()
    return torch.compile(module, fullgraph=True, backend="aot_eager", **options)


@pytest.mark.slow
@pytest.mark.parametrize("trace", [exported, compiled])
def test_parametrized_layers_can_be_traced(trace):
    model = nn.Module()
    model.layers = nn.ModuleList(parametrized(name)[0] for name in HOLDERS)
    model.forward = lambda z: torch.stack([layer(z) for layer in model.layers])
    traced = trace(model, SQUARE)
    found, expected = traced(SQUARE), model(SQUARE)
    assert_close(found, expected)
    assert_close(
        torch.autograd.grad(found.sin().sum(), list(traced.parameters())),
        torch.autograd.grad(expected.sin().sum(), list(model.parameters())),
    )


@pytest.mark.slow
@pytest.mark.parametrize("trace", [exported, compiled])
@pytest.mark.parametrize("name", ["box", "scipy", "integers"])
def test_an_averaged_model_can_be_traced(name, trace):
    layer = LAYERS[name]()
    averaged = swa_utils.AveragedModel(layer, use_buffers=True)
    for _ in range(2):
        averaged.update_parameters(layer)
    assert_close(trace(averaged, Z)(Z), layer(Z))


class TF32(TorchDispatchMode):
    """Rounds the float32 operands of matrix products to 10 bits, as a GPU would."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__.rstrip("_")
        if name in ("mm", "bmm", "addmm", "baddbmm", "matmul", "einsum", "linear"):
            args = torch.utils._pytree.tree_map_only(torch.Tensor, self.rounded, args)
        return function(*args, **(kwargs or {}))

    @staticmethod
    def rounded(t):
        if t.dtype != torch.float32:
            return t
        return ((t.view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


def rows(A, b):
    return [td.Box(-1, 1), td.Halfspaces(A, b)], {}


SENSITIVE = {
    "rows": rows,
    **{
        method: lambda A, b, method=method: (rows(A, b)[0], {"method": method})
        for method in ("dykstra", "parallel", "accelerated", "map")
    },
    "semidefinite": lambda A, b: ([td.PositiveSemidefinite()], {}),
    "semidefinite in a box": lambda A, b: ([td.PositiveSemidefinite(), td.Box(-1, 1)], {}),
    "ellipsoid": lambda A, b: ([td.Preimage(td.Ball(), A, b)], {}),
    "metric": lambda A, b: (rows(A, b)[0], {"divergence": td.Mahalanobis(torch.eye(4) + 0.3)}),
    "entropy": lambda A, b: ([td.Simplex(), td.Halfspaces(A, b)], {"divergence": td.KL(True)}),
}


@pytest.mark.parametrize("name", SENSITIVE)
def test_tf32_has_no_effect(name, route):
    def run():
        inputs = [t.float().to(torch.get_default_device()).requires_grad_() for t in values]
        sets, options = SENSITIVE[name](*inputs[1:])
        result = td.solve(inputs[0], *sets, **options, on_failure="raise")
        gradients = torch.autograd.grad(result.x.sin().sum(), inputs, materialize_grads=True)
        return result.x, gradients, result.violation, result.duals

    with torch.device("cpu"):
        values = SQUARE[:1], normal(2, 4), torch.full((2,), 0.4)
    expected = run()
    with TF32():
        assert not torch.equal(torch.full((1, 1), 0.1) @ torch.ones(1, 1), torch.full((1, 1), 0.1))
        assert_close(run(), expected, atol=1e-6, rtol=1e-6)


def test_tf32_has_no_effect_on_the_fast_gradient_method():
    J, q = torch.eye(4) + 0.3, SQUARE[0].float()
    expected = td.fast_gradient(J, q, td.Box(-1, 1)).x
    with TF32():
        assert_close(td.fast_gradient(J, q, td.Box(-1, 1), on_failure="raise").x, expected)


class Cuts(nn.Module):
    def __init__(self, make):
        super().__init__()
        self.make = make

    def forward(self, z, A, b):
        sets, options = self.make(A, b)
        return td.project(z, *sets, **options)


@pytest.mark.slow
@pytest.mark.parametrize("trace", ["compile", "dynamic", "export"])
@pytest.mark.parametrize("name", ["rows", "dykstra", "ellipsoid", "plan"])
def test_a_changing_number_of_rows(name, trace):
    def plan(A, b):
        return [
            td.RateLimit(0.5),
            td.Slabs(A, -b, b),
            td.Part(td.Hyperplanes(A[:, :2], 0), [0, 2]),
        ], {}

    def inputs(count):
        given = SQUARE, normal(count, 4, seed=count), torch.full((count,), 0.2).double()
        return tuple(t.clone().requires_grad_() for t in given)

    model, height = Cuts({**SENSITIVE, "plan": plan}[name]), {0: torch.export.Dim("rows")}
    if trace == "export":
        traced = exported(model, *inputs(5), dynamic_shapes=(None, height, height))
    else:
        traced = compiled(model, dynamic=trace == "dynamic" or None)
    for step, count in enumerate((5, 6, 2, 7)):
        given = inputs(count)
        with torch.compiler.set_stance("fail_on_recompile" if step > 1 else "default"):
            found, expected = traced(*given), model(*given)
        assert_close(found, expected)
        assert_close(*(torch.autograd.grad(x.sin().sum(), given) for x in (found, expected)))


@pytest.fixture
def container(tmp_path, monkeypatch):
    """The file that holds a container's memory limit."""
    monkeypatch.setattr(memory, "_CONTROL_GROUPS", (tmp_path / "memory.max",))
    return tmp_path / "memory.max"


class LargestTensor(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        found = function(*args, **(kwargs or {}))
        if isinstance(found, torch.Tensor):
            self.size = max(self.size, found.untyped_storage().nbytes())
        return found


def test_a_batch_too_large_for_memory_is_solved_in_pieces(container):
    z, A = normal(48, 60).requires_grad_(), normal(60, 60, seed=1).requires_grad_()

    def run():
        x = td.project(z, td.Halfspaces(A, 5.0))
        return x, torch.autograd.grad(x.sin().sum(), (z, A))

    expected, limit = run(), 2**25
    container.write_text(f"{limit}\n")
    with td.backend("torch"), LargestTensor() as largest:
        assert_close(run(), expected)
    assert largest.size < 8 * 48 * 60 * 60 / 3


def test_the_memory_check_knows_a_containers_limit(container):
    A = torch.zeros(()).expand(2, 6000, 6000)
    container.write_text(f"{2**30}\n")
    with pytest.raises(MemoryError, match="this process has 1 GiB"):
        td.project(torch.zeros(2, 6000), td.Halfspaces(A, 1))
