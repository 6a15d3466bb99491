"""cvxpylayers on its default back end, diffcp. On its Moreau back end it is Moreau again."""

import cvxpy as cp
import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer

from benchmarks.problems import Problems
from benchmarks.timing import Pass, torch_pass

LARGEST_SERIAL = 20


def prepare(problems: Problems, tol: float, solver: str, mode: str) -> Pass:
    matrix, bounds, equalities, _ = problems.conic()
    m, n = matrix.shape[-2:]
    x, z, b = cp.Variable(n), cp.Parameter(n), cp.Parameter(m)
    A, parameters, values = matrix, [z, b], [torch.tensor(bounds)]
    if isinstance(matrix, np.ndarray):
        A = cp.Parameter((m, n))
        parameters.append(A)
        values.append(torch.tensor(matrix))
    constraints = [A[equalities:] @ x <= b[equalities:]]
    if equalities:
        constraints.append(A[:equalities] @ x == b[:equalities])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - z)), constraints)

    tolerances = ["eps"] if solver == "SCS" else ["tol_gap_abs", "tol_gap_rel", "tol_feas"]
    # Threads pay only where a solve outlasts the Python around it.
    jobs = 1 if n <= LARGEST_SERIAL else torch.get_num_threads()
    settings = dict.fromkeys(tolerances, tol) | {
        "solve_method": solver,
        "mode": mode,
        "n_jobs_forward": jobs,
        "n_jobs_backward": jobs,
    }
    layer = CvxpyLayer(problem, parameters, [x], solver_args=settings)
    return torch_pass(lambda point: layer(point, *values)[0], problems.z, problems.cotangent)
