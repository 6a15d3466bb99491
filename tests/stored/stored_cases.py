"""The layers that are frozen in each version's archive, and how they are evaluated."""

import math

import scipy.sparse
import torch
from torch import nn

import torch_dykstra as td


class Draws:
    """Seeded tensors, so that two builds of one case have the same shapes and other values."""

    def __init__(self, seed):
        self.generator = torch.Generator().manual_seed(seed)

    def normal(self, *shape):
        return torch.randn(shape, generator=self.generator, dtype=torch.float64)

    def uniform(self, low, high, *shape):
        return low + (high - low) * torch.rand(shape, generator=self.generator, dtype=torch.float64)

    def learned(self, low, high, *shape):
        return nn.Parameter(self.uniform(low, high, *shape))

    def banded(self):
        return self.normal(3, 4).triu().tril(1)


def box(d):
    return td.Box(-d.uniform(0.6, 0.9).item(), d.learned(0.6, 0.9, 4))


def rows(d):
    return td.Halfspaces(d.learned(-1, 1, 3, 4), d.learned(0.1, 0.5, 3))


def rates(d):
    return td.RateLimit(d.learned(0.2, 0.4, 4), d.learned(-0.3, 0.3, 4), fall=d.learned(0.3, 0.5))


def ball(d):
    return td.Ball(d.learned(0.8, 1.0), d.learned(-0.1, 0.1, 4))


def weights(d):
    return td.Euclidean(d.learned(0.5, 2, 4))


def metric(d):
    root = d.normal(4, 4)
    return root @ root.T + torch.eye(4)


def cycled(d, **options):
    return td.DykstraProjection(box(d), rows(d), tol=1e-11, **options)


Layer = td.DykstraProjection
LAYERS = {
    "box": lambda d: Layer(box(d)),
    "halfspaces": lambda d: Layer(box(d), rows(d)),
    "float32": lambda d: Layer(box(d), rows(d)).float(),
    "per_sample_rows": lambda d: Layer(td.Halfspaces(d.learned(-1, 1, 3, 1, 2, 4), 0.2)),
    "hyperplanes": lambda d: Layer(td.Hyperplanes(d.learned(-1, 1, 2, 4), d.learned(-1, 1, 2))),
    "slabs": lambda d: Layer(td.Slabs(d.normal(3, 4), [-math.inf, -0.2, 0], d.learned(0.1, 1, 3))),
    "scipy_rows": lambda d: Layer(
        box(d), td.Halfspaces(scipy.sparse.csr_array(d.banded().numpy()), d.learned(0.1, 0.5, 3))
    ),
    "coo_rows": lambda d: Layer(box(d), td.Slabs(d.banded().to_sparse(), -0.2, 0.3)),
    "csr_rows": lambda d: Layer(box(d), td.Hyperplanes(d.banded().to_sparse_csr(), 0.0)),
    "rate_limit": lambda d: Layer(box(d), rates(d)),
    "plain_rate_limit": lambda d: Layer(td.RateLimit(d.uniform(0.2, 0.4).item())),
    "weighted_rate_limit": lambda d: Layer(box(d), rates(d), divergence=weights(d)),
    "rows_at_each_step": lambda d: Layer(box(d), rates(d), rows(d)),
    "rows_on_the_plan": lambda d: Layer(
        rates(d), td.Halfspaces(d.learned(-1, 1, 2, 16), d.learned(0.1, 0.5, 2), ndim=2)
    ),
    "weighted_rows": lambda d: Layer(box(d), rows(d), divergence=weights(d)),
    "simplex": lambda d: Layer(td.Simplex(d.learned(1, 2)), divergence=td.Euclidean()),
    "both_simplices": lambda d: Layer(td.Simplex(), td.Simplex(dim=-2)),
    "ball": lambda d: Layer(ball(d)),
    "ball_and_rows": lambda d: Layer(ball(d), rows(d)),
    "ball_and_sparse_rows": lambda d: Layer(
        ball(d), td.Halfspaces(scipy.sparse.csr_array(d.banded().numpy()), 0.2)
    ),
    "ball_and_rate_limit": lambda d: Layer(ball(d), rates(d)),
    "cone": lambda d: Layer(td.SecondOrderCone()),
    "cone_and_box": lambda d: Layer(td.SecondOrderCone(), box(d)),
    "semidefinite": lambda d: Layer(td.PositiveSemidefinite()),
    "correlation": lambda d: Layer(
        td.PositiveSemidefinite(), td.Hyperplanes(torch.eye(16)[::5].double(), 1.0, ndim=2)
    ),
    "kl": lambda d: Layer(td.Simplex(), td.Box(0.0, d.learned(0.3, 0.5, 4)), divergence=td.KL()),
    "sinkhorn": lambda d: Layer(td.Simplex(), td.Simplex(dim=-2), divergence=td.KL(log_input=True)),
    "dykstra": lambda d: cycled(d, method="dykstra"),
    "beta_and_order": lambda d: cycled(d, method="dykstra", beta=0.8, order=(1, 0, 1)),
    "fast_forward": lambda d: cycled(d, method="fast_forward", stop="distance"),
    "hybrid": lambda d: cycled(d, method="hybrid"),
    "accelerated": lambda d: cycled(d, method="accelerated"),
    "parallel": lambda d: cycled(d, method="parallel"),
    "map": lambda d: cycled(d, method="map"),
    "unrolled": lambda d: cycled(d, method="dykstra", gradient="unrolled"),
    "fixed_cycles": lambda d: Layer(
        box(d),
        rows(d),
        method="dykstra",
        gradient="unrolled",
        tol=0,
        max_cycles=3,
        on_failure="ignore",
    ),
    "surrogate": lambda d: Layer(box(d), rows(d), gradient="surrogate", on_failure="warn"),
}
OF_3299AA3 = list(LAYERS)
LAYERS |= {
    "monotone": lambda d: Layer(td.Monotone(increasing=False), box(d)),
    "l1_ball": lambda d: Layer(td.L1Ball(d.learned(0.8, 1.0), d.learned(-0.1, 0.1, 4))),
    "part": lambda d: Layer(td.Part(td.Ball(d.learned(0.4, 0.5)), [0, 2]), box(d)),
    "preimage": lambda d: Layer(td.Preimage(ball(d), d.learned(-1, 1, 4, 4), 0.1)),
    "sloped_cone": lambda d: Layer(td.SecondOrderCone(d.learned(0.5, 0.7))),
    "floored_matrix": lambda d: Layer(td.PositiveSemidefinite(d.learned(0.1, 0.2))),
    "mahalanobis": lambda d: Layer(box(d), divergence=td.Mahalanobis(nn.Parameter(metric(d)))),
    "sparse_mahalanobis": lambda d: Layer(
        box(d), divergence=td.Mahalanobis(scipy.sparse.csr_array(metric(d).numpy()))
    ),
}
# torch.export takes no sparse tensor.
EXPORTED = [name for name in LAYERS if name not in ("coo_rows", "csr_rows")]
SOLVED = ["halfspaces", "rows_at_each_step", "scipy_rows", "ball_and_rows", "sinkhorn", "dykstra"]
RESULT_FIELDS = ["x", "status", "violation", "distance", "duals"]


class Diagnosis(nn.Module):
    """A layer's `solve`, as a module that can be exported."""

    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, z):
        result = self.layer.solve(z)
        return {name: getattr(result, name) for name in RESULT_FIELDS}


def outcomes():
    """What the other calls return or raise."""
    d = Draws(0)
    hessian, linear, sets = metric(d), d.normal(3, 4), (box(d), rows(d))
    with torch.no_grad():
        found = {
            "solve_qp": td.solve_qp(hessian, linear, *sets),
            "fast_gradient": td.fast_gradient(hessian, linear, *sets),
            "status": td.Status.UNBOUNDED,
            "warning": td.ProjectionWarning("inexact"),
        }
    try:
        td.project(linear, td.Box(1.0, 2.0), td.Simplex())
    except td.ProjectionError as error:
        found["error"] = error
    return found


def point(name):
    z = Draws(7).normal(3, 4, 4)
    return z.exp() if name == "kl" else z.float() if name == "float32" else z


def value_and_gradients(module, z):
    inputs = {"z": z.clone().requires_grad_(), **dict(module.named_parameters())}
    x = module(inputs["z"])
    loss = (x * torch.arange(x.numel()).view(x.shape).to(x).cos()).sum()
    gradients = torch.autograd.grad(loss, list(inputs.values()))
    return {"x": x.detach(), **dict(zip(inputs, gradients, strict=True))}
