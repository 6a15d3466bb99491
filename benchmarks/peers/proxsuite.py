"""ProxSuite's QPLayer, which takes two-sided dense rows."""

from types import SimpleNamespace

import torch
from proxsuite.torch import qplayer

from benchmarks.problems import Problems, to_dense
from benchmarks.timing import Pass, torch_pass


def prepare(problems: Problems, eps: float) -> Pass:
    matrix, *bounds = problems.two_sided()
    A = torch.tensor(to_dense(matrix))
    lower, upper = (torch.tensor(side) for side in bounds)
    equal = lower[0] == upper[0]
    equalities = A[..., equal, :], upper[:, equal]
    inequalities = A[..., ~equal, :], lower[:, ~equal], upper[:, ~equal]
    identity = torch.eye(problems.z.shape[1], dtype=torch.float64)
    # The layer takes half of the processors that it counts, and has no setting for that.
    qplayer.os = SimpleNamespace(cpu_count=lambda: 2 * torch.get_num_threads())
    layer = qplayer.QPFunction(eps=eps, omp_parallel=True)
    return torch_pass(
        lambda z: layer(identity, -z, *equalities, *inequalities)[0], problems.z, problems.cotangent
    )
