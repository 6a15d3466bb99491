"""A proved upper bound on the distance from any point to the projection."""

import math

from torch import Tensor

from ..problem import Problem


def error_bound(problem: Problem, x: Tensor, multipliers: Tensor | None) -> Tensor:
    return x.new_full(x.shape[: -problem.axes], math.inf)
