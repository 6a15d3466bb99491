"""A layer's repeated small calls skip the general path, and no change may go unnoticed."""

import pytest
import torch
from networks import random
from torch.testing import assert_close

import torch_dykstra as td
from torch_dykstra.calls import running


def rows():
    return td.Box(-1.0, 1.0), td.Halfspaces(random(4, 4), random(4, seed=1).abs())


def limits():
    return td.Box(-1.0, 1.0), td.RateLimit(0.3, previous=0.1 * random(4))


def marginals():
    return td.Simplex(dim=-1), td.Box(upper=0.5), td.Halfspaces(random(1, 4, seed=3), [0.1])


def warmed(sets, z, **options):
    layer = td.DykstraProjection(*sets, **options)
    for _ in range(3):
        layer(z)
    return layer


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shape", [(4, 4), (2, 3, 4)])
@pytest.mark.parametrize("make", [rows, limits, marginals])
def test_a_plan_gives_the_same_values_and_derivatives(make, shape, dtype, monkeypatch):
    z = (2 * random(*shape, seed=2)).to(dtype).requires_grad_()
    divergence = td.KL(log_input=True) if make is marginals else None
    layer = warmed(make(), z, divergence=divergence)

    def derivatives(function):
        x = function(z).mul_(2)
        (first,) = torch.autograd.grad(x.sin().sum(), z, retain_graph=True)
        (again,) = torch.autograd.grad(x.sin().sum(), z, create_graph=True)
        return x, first, again, torch.autograd.grad(again.square().sum(), z)[0]

    expected = derivatives(lambda z: td.project(z, *make(), divergence=divergence))
    monkeypatch.setattr(running, "point", None)
    assert_close(derivatives(layer), expected)


CHANGES = {
    "in place": lambda sets: sets[1].A.mul_(2),
    "through data": lambda sets: sets[1].b.data.mul_(0.5),
    "through NumPy": lambda sets: sets[0].upper.numpy().fill(0.2),
    "a transposed view": lambda sets: setattr(sets[1].A, "data", sets[1].A.data.T),
    "a new tensor": lambda sets: setattr(sets[0], "lower", torch.tensor(-0.1)),
    "a new set": lambda sets: sets.append(td.Box(upper=0.1)),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_takes_effect_at_once(change):
    z = 2 * random(5, 4, seed=2)
    layer = warmed(rows(), z)
    before = layer(z)
    CHANGES[change](layer.sets)
    assert not torch.allclose(layer(z), before)
    assert_close(layer(z), td.project(z, *layer.sets))


def test_a_change_of_divergence_takes_effect_at_once():
    z = random(5, 4, seed=2).abs()
    layer = warmed(marginals(), z, divergence=td.KL(log_input=True))
    layer.divergence.log_input = False
    for divergence in (layer.divergence, td.Euclidean(), td.Euclidean([1.0, 2, 3, 4]), None):
        layer.divergence = divergence
        for _ in range(3):
            assert_close(layer(z), td.project(z, *layer.sets, divergence=divergence))


def test_a_tensor_that_starts_to_learn_gets_its_gradient():
    z = 2 * random(5, 4, seed=2)
    layer = warmed(rows(), z)
    b = layer.sets[1].b.requires_grad_()
    assert torch.autograd.grad(layer(z).sum(), b)[0].any()


def test_a_plan_reads_any_layout_of_z():
    z = 2 * random(4, 4, seed=2)
    layer = warmed(rows(), z)
    for other in (z.T, z[:1].expand(4, 4), torch.complex(z, z).conj().imag, random(5, 4)[1:]):
        assert_close(layer(other), td.project(other.clone(), *rows()))
    with pytest.raises(TypeError, match="z must be a dense tensor"):
        layer(z.to_sparse())
    layer = warmed(rows(), z)
    z.untyped_storage().resize_(0)
    with pytest.raises(ValueError, match="its storage was freed"):
        layer(z)


def test_failures_stay_loud():
    z = random(2, 4)
    layer = warmed(rows(), z)
    z[0, 0] = torch.nan
    assert layer(z).isnan().all(-1).tolist() == [True, False]
    layer = td.DykstraProjection(td.Box(1.0, 2.0), td.Halfspaces([[1, 1, 1, 1]] * 2, 0))
    for _ in range(4):
        with pytest.raises(td.ProjectionError, match="INFEASIBLE"):
            layer(random(2, 4))
