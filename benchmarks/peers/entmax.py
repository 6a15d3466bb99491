"""The entmax package's sparsemax, which sorts only the `k` largest entries while that is enough."""

from entmax import sparsemax

from benchmarks.problems import Points
from benchmarks.timing import Pass, torch_pass


def prepare(points: Points, k: int) -> Pass:
    return torch_pass(lambda z: sparsemax(z, dim=-1, k=k), points.z, points.cotangent)
