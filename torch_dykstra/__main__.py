"""`python -m torch_dykstra`: compile every kernel, and check the installation."""

import argparse
import math
import platform
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from importlib import metadata
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torch_dykstra as td

from .jit.compiler import NOTICE
from .jit.vectors import BYTES
from .runtime.backends import uses_kernels


class Check(NamedTuple):
    """A small problem of one kind, and its answer by hand."""

    name: str
    z: Any
    sets: Sequence[td.ConvexSet]
    x: Any
    options: dict[str, Any] = {}  # noqa: RUF012


def _checks() -> Iterator[Check]:
    box = td.Box(-1, 1)
    rows = torch.tensor([[1.0, 1.0], [1.0, -1.0]], dtype=torch.float64)
    yield Check("rate limits", [[3], [-3]], [box, td.RateLimit(1)], [[0.5], [-0.5]])
    yield Check("one row and a box", [1, 0.5, -2], [td.Simplex()], [0.75, 0.25, 0])
    yield Check("l1 ball", [1, -0.5], [td.L1Ball()], [0.75, -0.25])
    yield Check("ball", [3, 4], [td.Ball()], [0.6, 0.8])
    yield Check("monotone", [2, 1, 3], [td.Monotone()], [1.5, 1.5, 3])
    yield Check("a few dense rows", [2, 2], [box, td.Halfspaces(rows, 1)], [0.5, 0.5])
    many = torch.block_diag(*[rows] * 8)
    yield Check("dense rows", [2] * 16, [box, td.Halfspaces(many, 1)], [0.5] * 16)
    yield Check("dense equalities", [2] * 16, [box, td.Hyperplanes(many[::2], 1)], [0.5] * 16)
    yield Check("sparse rows", [2, 2], [box, td.Halfspaces(rows.to_sparse(), 1)], [0.5, 0.5])
    marginals = [td.Simplex(), td.Simplex(dim=-2)]
    entropy = {"divergence": td.KL()}
    yield Check("Sinkhorn", [[3, 1], [1, 3]], marginals, [[0.75, 0.25], [0.25, 0.75]], entropy)
    yield Check("rows under KL", [2, 2], [box, td.Halfspaces(rows, 1)], [0.5, 0.5], entropy)
    wide = [td.Ball(10), td.Halfspaces(torch.eye(400).to_sparse(), 1)]
    yield Check("a ball under KL", [2] * 400, wide, [0.5] * 400, entropy)
    auxiliary = {"divergence": td.Euclidean([1, 0])}
    yield Check("quadratics", [2, 2], [td.Halfspaces(rows, 1)], [1, 0], auxiliary)
    curved = [td.Ball(), td.Halfspaces(rows, 1.4)]
    yield Check("balls and cones", [3, 2.6], curved, [0.8, 0.6])
    matrix = td.Preimage(
        td.PositiveSemidefinite(), torch.eye(4)[:, ::3], [0, 1, 1, 0], shape=(2, 2)
    )
    yield Check("matrix inequality", [0, 0], [matrix], [1, 1])
    weighted = {"divergence": td.Euclidean([2, 2])}
    yield Check("the last resort", [0, 0], [matrix], [1, 1], weighted)
    for method in ("dykstra", "fast_forward", "hybrid"):
        yield Check(method, [2, 2], [box, td.Halfspaces(rows, 1)], [0.5, 0.5], {"method": method})
    plan = [box, td.RateLimit(1)]
    yield Check("dykstra on rate limits", [[3], [-3]], plan, [[0.5], [-0.5]], {"method": "dykstra"})


def _passes(check: Check) -> bool:
    """Whether x is right in both dtypes, and its gradient matches a finite difference."""

    def project(z: Tensor) -> Tensor:
        return td.project(z, *check.sets, **check.options)

    z = torch.tensor(check.z, dtype=torch.float64)
    direction = torch.arange(1.0, z.numel() + 1, dtype=z.dtype).sin().view_as(z)
    slope = (direction * (project(z + 1e-4 * direction) - project(z))).sum() / 1e-4
    errors = []
    for dtype in (torch.float64, torch.float32):
        point = z.to(dtype).clone().requires_grad_()
        along = direction.to(dtype)
        x = project(point)
        layer = td.DykstraProjection(*check.sets, **check.options)
        errors += [(layer(point) - x).abs().max() for _ in range(2)]  # A repeat takes a shortcut.
        (gradient,) = torch.autograd.grad(x, point, along)
        errors += [
            (x - torch.tensor(check.x)).abs().max(),
            ((gradient * along).sum() - slope).abs(),
        ]
    return all(error < 1e-3 for error in errors)


def _version(package: str) -> str:
    try:
        return f"{package} {metadata.version(package)}"
    except metadata.PackageNotFoundError:
        return f"no {package}"


def _describe() -> None:
    print(
        f"torch_dykstra {td.__version__}, Python {platform.python_version()}, {platform.machine()}"
    )
    print(", ".join(map(_version, ("torch", "numpy", "scipy", "numba", "clarabel", "triton"))))
    kernels = f"compiled kernels with {8 * BYTES}-bit vectors"
    cpu = kernels if uses_kernels(torch.empty(0)) else "as TORCH_DYKSTRA_BACKEND says"
    print(f"CPU: {cpu}, on {torch.get_num_threads()} thread(s)")
    print(f"CUDA: {torch.cuda.get_device_name() if torch.cuda.is_available() else 'no device'}")


def _progress(total: int) -> Callable[[int, str], None]:
    """A bar on a terminal. A log gets only the lines of the checks."""

    def show(done: int, name: str) -> None:
        if sys.stdout.isatty():
            bar = (
                f"[{'#' * math.floor(24 * done / total):<24}] {done}/{total} {name}" if name else ""
            )
            print(f"\r{bar:<64}\r", end="", flush=True)

    return show


def main(arguments: list[str] | None = None) -> int:
    argparse.ArgumentParser("python -m torch_dykstra", description=__doc__).parse_args(arguments)
    _describe()
    NOTICE.given = True
    checks = list(_checks())
    failures = 0
    show = _progress(len(checks))
    for done, check in enumerate(checks):
        show(done, check.name)
        start = time.perf_counter()
        try:
            with td.backend("auto"):
                verdict = "ok" if _passes(check) else "FAILED: a wrong answer"
        except Exception as error:  # one broken kernel should not hide the state of the others
            verdict = f"FAILED: {type(error).__name__}: {error}"
        show(done, "")
        print(f"{check.name:<24}{time.perf_counter() - start:6.1f} s  {verdict}", flush=True)
        failures += verdict != "ok"
    print(f"{failures} of {len(checks)} checks failed" if failures else "All checks passed")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
