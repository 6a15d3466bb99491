"""Compilation, export and torch.func, each against plain eager mode."""

import io

import pytest
import scipy.sparse
import torch
from networks import Actuators, Coupled, Polyhedron, inputs, random, value_and_gradients
from torch.autograd import forward_ad
from torch.func import grad, hessian, jacfwd, jacrev, vmap
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torch_dykstra as td
from torch_dykstra.sets import holder

pytestmark = pytest.mark.usefixtures("route")


@pytest.fixture(params=[Actuators, Polyhedron, Coupled])
def model(request):
    torch.manual_seed(0)
    torch.compiler.reset()
    return request.param()


def eager_jacobians(model, z, extra):
    return torch.autograd.functional.jacobian(model, (z, extra))


@pytest.mark.slow
def test_inductor_with_a_changing_batch_size(model):
    compiled = torch.compile(model, fullgraph=True, dynamic=True)
    for batch in (5, 7, 2):
        with torch._dynamo.config.patch(error_on_recompile=batch != 5):
            assert_close(
                value_and_gradients(compiled, model, batch),
                value_and_gradients(model, model, batch),
            )


def test_export_saved_and_loaded(model):
    batch = torch.export.Dim("batch")
    program = torch.export.export(model, inputs(), dynamic_shapes=({0: batch}, {0: batch}))
    file = io.BytesIO()
    torch.export.save(program, file)
    loaded = torch.export.load(file).module()
    assert_close(value_and_gradients(loaded, loaded, 9), value_and_gradients(model, model, 9))


def test_vmap(model):
    assert_close(value_and_gradients(vmap(model), model), value_and_gradients(model, model))


def test_vmap_over_a_set_alone(model):
    z, extra = inputs()
    assert_close(vmap(model, (None, 1))(z[0], extra.T), model(z[0].expand_as(z), extra))


def test_per_sample_gradients(model):
    parameters = dict(model.named_parameters())

    def loss(parameters, z, extra):
        return torch.func.functional_call(model, parameters, (z, extra)).sin().sum()

    z, extra = inputs()
    mapped = vmap(grad(loss), (None, 0, 0))(parameters, z, extra)
    for i in range(len(z)):
        expected = torch.autograd.grad(loss(parameters, z[i], extra[i]), list(parameters.values()))
        assert_close([gradients[i] for gradients in mapped.values()], expected)


@pytest.mark.parametrize("transform", [jacrev, jacfwd])
def test_jacobians(model, transform):
    assert_close(transform(model, (0, 1))(*inputs(2)), eager_jacobians(model, *inputs(2)))


def test_forward_mode(model):
    (z, extra), (dz, dextra) = inputs(2), (random(2, 4, 3, seed=5), random(2, 3, seed=6))
    with forward_ad.dual_level():
        x = model(forward_ad.make_dual(z, dz), forward_ad.make_dual(extra, dextra))
        pushed = forward_ad.unpack_dual(x).tangent
    in_z, in_extra = eager_jacobians(model, z, extra)
    assert_close(pushed, in_z.flatten(3) @ dz.flatten() + in_extra.flatten(3) @ dextra.flatten())


def test_hessian_and_double_backward(model):
    names, values = zip(*model.named_parameters(), strict=True)
    given = inputs(2)

    def loss(*values):
        parameters = dict(zip(names, values, strict=True))
        return torch.func.functional_call(model, parameters, given).sin().sum()

    assert torch.autograd.gradgradcheck(loss, values, fast_mode=True)
    every = tuple(range(len(values)))
    assert_close(hessian(loss, every)(*values), torch.autograd.functional.hessian(loss, values))


def test_forward_over_forward_is_refused_not_zero(model):
    z, extra = inputs(1)
    with pytest.raises(NotImplementedError, match="forward mode over forward mode"):
        jacfwd(jacfwd(lambda z: model(z, extra).sin().sum()))(z)


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing(model, reentrant):
    expected = value_and_gradients(model, model)
    given = [t.requires_grad_() for t in inputs()]
    x = checkpoint(model, *given, use_reentrant=reentrant)
    x.backward(random(*x.shape, seed=7))
    assert_close((x, *[t.grad for t in (*given, *model.parameters())]), expected)


def test_inference_mode(model):
    with torch.inference_mode():
        x = model(*inputs())
    assert torch.equal(x, value_and_gradients(model, model)[0])


def test_meta_tensors_give_shapes(model):
    x = model.to("meta")(*(t.to("meta") for t in inputs()))
    assert x.is_meta and x.shape == (5, 4, 3)


def compiled(function):
    torch.compiler.reset()
    return torch.compile(function, fullgraph=True, backend="aot_eager")


@pytest.mark.parametrize("transform", [vmap, compiled])
def test_failures_stay_loud(transform):
    z, previous = random(3, 4, 1), torch.tensor([[0.0], [5.0], [0.0]], dtype=torch.float64)

    def project(on_failure):
        return transform(
            lambda z, u: td.project(z, td.Box(-1, 1), td.RateLimit(0.2, u), on_failure=on_failure)
        )(z, previous)

    with pytest.raises(td.ProjectionError, match="INFEASIBLE in sample 1") as caught:
        project("raise")
    assert caught.value.result.status.tolist() == [0, td.Status.INFEASIBLE, 0]
    with pytest.warns(td.ProjectionWarning):
        assert_close(project("warn"), project("ignore"))


@pytest.mark.parametrize("transform", [vmap, compiled])
def test_solve(transform):
    def diagnose(z):
        result = td.solve(z, td.Box(0, 0.6), td.Hyperplanes([[1.0, 2, 1]], 1))
        return result.x, result.status, result.converged, result.distance, result.violation

    assert_close(transform(diagnose)(random(4, 3)), diagnose(random(4, 3)))


@pytest.mark.slow
def test_a_compiled_diagnosis_where_dynamo_cannot_list_attributes(monkeypatch):
    monkeypatch.setattr(holder, "DYNAMO_LISTS_ATTRIBUTES", False)
    sets = (
        td.Part(td.Monotone(increasing=False), [2, 0]),
        td.Preimage(td.Ball(0.1), scipy.sparse.eye_array(9), ndim=2, shape=(3, 3)),
        td.Simplex(dim=-2),
        td.PositiveSemidefinite(floor=0.2),
    )
    divergence = td.KL(log_input=True)

    def diagnose(z):
        results = [td.solve(z, each, td.Box(-1, 1), method="map", max_cycles=1) for each in sets]
        results += [td.solve(z, sets[2], divergence=divergence)]
        return [(each.distance, each.violation) for each in results]

    assert_close(compiled(diagnose)(random(4, 3, 3)), diagnose(random(4, 3, 3)))


@pytest.mark.slow
@pytest.mark.parametrize("transform", [jacrev, jacfwd])
def test_transforms_inside_a_compiled_function(model, transform):
    assert_close(compiled(transform(model))(*inputs(2)), eager_jacobians(model, *inputs(2))[0])


def test_transforms_of_an_exported_program(model):
    exported = torch.export.export(model, inputs(2)).module()
    for transform in (jacrev, jacfwd):
        assert_close(transform(exported)(*inputs(2)), eager_jacobians(model, *inputs(2))[0])
