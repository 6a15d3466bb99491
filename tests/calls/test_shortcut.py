"""A layer's repeated small calls skip the general path, and no change may go unnoticed."""

import pytest
import scipy.sparse
import torch
from networks import random
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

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
def test_the_shortcut_gives_the_same_values_and_derivatives(make, shape, dtype, monkeypatch):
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


def test_the_shortcut_reads_any_layout_of_z():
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


def positive(*shape, seed=0):
    return 0.2 + random(*shape, seed=seed).abs()


def sparse_rows(seed):
    return td.Halfspaces(scipy.sparse.csr_array(random(3, 4, seed=seed).triu().numpy()), 0.3)


NEW_SETS = {
    "box": lambda seed: [td.Box(-positive(4, seed=seed), 0.1 * seed)],
    "rate limit": lambda seed: [td.RateLimit(0.1 * seed, previous=0.1 * random(4, seed=seed))],
    "simplex": lambda seed: [td.Simplex(positive(3, seed=seed))],
    "monotone": lambda seed: [td.Monotone(), td.Box(upper=positive(4, seed=seed))],
    "l1 ball": lambda seed: [td.L1Ball(0.5 * seed, 0.1 * random(4, seed=seed))],
    "ball": lambda seed: [td.Ball(0.5 * seed, 0.1 * random(4, seed=seed))],
    "new bounds": lambda seed: [td.Halfspaces(random(3, 4), positive(3, seed=seed))],
    "new matrix": lambda seed: [td.Halfspaces(random(3, 2, 4, seed=seed), 0.3)],
    "sparse rows": lambda seed: [sparse_rows(seed)],
    "ball in a box": lambda seed: [td.Ball(0.4 * seed), td.Box(upper=0.3)],
    "part": lambda seed: [td.Part(td.SecondOrderCone(0.4 * seed), [3, 0, 1]), td.Box(upper=0.3)],
    "preimage": lambda seed: [td.Preimage(td.Ball(0.5 * seed), random(3, 4), 0.1)],
}


@pytest.mark.parametrize("shape", [(3, 4), pytest.param((2, 3, 4), marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", NEW_SETS)
def test_a_set_that_is_new_in_each_call_takes_the_shortcut(name, shape, monkeypatch):
    """Each answer keeps its own derivatives, whatever the calls that came after it."""
    layer, make, seeds = td.DykstraProjection(), NEW_SETS[name], [1, 2, 2, 2, 3, 1]
    z = (2 * random(*shape, seed=7)).requires_grad_()

    def derivatives(x):
        (first,) = torch.autograd.grad(x.sin().sum(), z, retain_graph=True)
        (again,) = torch.autograd.grad(x.sin().sum(), z, create_graph=True)
        return x, first, torch.autograd.grad(again.square().sum(), z)[0]

    expected = {seed: derivatives(td.project(z, *make(seed))) for seed in set(seeds)}
    layer(z, *make(1))
    monkeypatch.setattr(running, "point", None)
    for seed in seeds:
        assert_close(layer(z.detach(), *make(seed)), expected[seed][0])
    for seed, x in [(seed, layer(z, *make(seed))) for seed in seeds]:
        assert_close(derivatives(x), expected[seed])


def test_a_new_set_is_checked_if_its_shape_or_its_kind_changes():
    layer, z = td.DykstraProjection(), random(5, 4)
    for _ in range(3):
        layer(z, td.Box(upper=torch.ones(4)))
    for _ in range(3):
        with pytest.raises(ValueError, match="upper has shape"):
            layer(z, td.Box(upper=torch.ones(3)))
        with pytest.raises(TypeError, match="must be a ConvexSet"):
            layer(z, td.KL())


def test_a_weight_that_turns_negative_is_refused():
    z, metric = random(5, 4), td.Euclidean(positive(4))
    layer = warmed([td.Simplex()], z, divergence=metric)
    metric.weights[1] = -1
    for _ in range(3):
        with pytest.raises(ValueError, match="weights must be finite"):
            layer(z)


@pytest.mark.parametrize("make", [td.Simplex, td.Ball])
def test_a_checkpoint_recomputes_what_the_first_call_saved(make):
    layer, z = td.DykstraProjection(make()), random(3, 4).requires_grad_()
    expected = torch.autograd.grad(td.project(z, make()).sin().sum(), z)
    for _ in range(2):
        y = checkpoint(lambda z: layer(z).sin(), z, use_reentrant=False)
        assert_close(torch.autograd.grad(y.sum(), z), expected)


def test_a_value_that_is_no_buffer_is_not_overlooked():
    z, cone = random(5, 4), td.SecondOrderCone()
    layer = warmed([cone], z)
    for slope in (0.5, 0.4, 0.3):  # As a wrapper does that goes round `Module.__setattr__`.
        vars(cone)["slope"] = torch.tensor(slope, dtype=z.dtype)
        assert_close(layer(z), td.project(z, td.SecondOrderCone(slope)))
