"""Horizons that only the compiled programme takes in good time."""

import torch

import torch_dykstra as td


def test_the_rounding_of_a_long_float32_run_does_not_land_on_one_rate_limit():
    generator = torch.Generator().manual_seed(0)
    rate = (1 + torch.rand(64, generator=generator)) / 3000
    z = torch.linspace(3, -2, 3000)[:, None] + torch.randn(3000, 64, generator=generator)
    x = td.project(z, td.Box(-1, 1), td.RateLimit(rate)).double()
    assert (x.diff(dim=0).abs() - rate <= 1e-5 * (x[1:].abs() + x[:-1].abs() + rate)).all()
