"""qpth, a batched dense interior-point method in torch."""

import torch
from qpth.qp import QPFunction

from benchmarks.problems import Problems, to_dense
from benchmarks.timing import Pass, torch_pass


def prepare(problems: Problems, eps: float) -> Pass:
    matrix, bounds, equalities, _ = problems.conic()
    sizes = [equalities, bounds.shape[1] - equalities]
    E, G = torch.tensor(to_dense(matrix)).split(sizes, dim=-2)
    b, h = torch.tensor(bounds).split(sizes, dim=-1)
    identity = torch.eye(problems.z.shape[1], dtype=torch.float64)
    layer = QPFunction(eps=eps, verbose=-1, maxIter=50, check_Q_spd=False)
    return torch_pass(lambda z: layer(identity, -z, G, h, E, b), problems.z, problems.cotangent)
