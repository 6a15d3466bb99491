"""References from DAQP, PIQP and Clarabel, polished to rounding error and then verified.

An interior-point answer can be 1e-5 away from the projection, too far to judge an error of 1e-8.
So it only starts a semismooth Newton method on the optimality conditions, which with `P` the
projection onto the dual cone are `W (x - z) + Aᵀ y = 0` and `y = P(y + A x - b)`.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import clarabel
import daqp
import numpy as np
import piqp
import torch
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from benchmarks.problems import Answer, Array, ConicForm, Problems, to_dense

LARGEST_DENSE = 200
TOLERANCE = 1e-11
# Active rows may be dependent. A damped solve, repeated, reaches the undamped answer.
DAMPING = 1e-11
REFINEMENTS = 4
NEWTON_STEPS = 30


def reference(problems: Problems) -> Answer:
    """The projection of every problem, and its gradient."""
    form, weights = problems.conic(), problems.weights()
    is_small = len(weights) <= LARGEST_DENSE
    A = to_dense(form.A) if is_small or form.cones else form.A
    start = _clarabel if form.cones or problems.auxiliary else _daqp if is_small else _piqp

    def answer(i: int) -> Answer:
        one, z = form._replace(A=A[i] if A.ndim == 3 else A, b=form.b[i]), problems.z[i]
        return _polish(z, problems.cotangent[i], weights, one, *start(z, weights, one))

    with ThreadPoolExecutor(1 if is_small else torch.get_num_threads()) as pool:
        x, gradient = zip(*pool.map(answer, range(len(problems))), strict=True)
    return Answer(np.array(x), np.array(gradient))


def clarabel_solver(*program: object, **options: object) -> Any:
    """`program` is P, q, A, b and the cones."""
    settings = clarabel.DefaultSettings()
    for name, value in {"verbose": False, **options}.items():
        setattr(settings, name, value)
    return clarabel.DefaultSolver(*program, settings)


def run_clarabel(z: Array, weights: Array, form: ConicForm, **options: object) -> Any:
    """Clarabel's solution of one problem."""
    cones = [clarabel.ZeroConeT(form.equalities), clarabel.NonnegativeConeT(form.inequalities)]
    cones += map(clarabel.SecondOrderConeT, form.cones)
    hessian, A = sparse.diags_array(weights, format="csc"), sparse.csc_array(form.A)
    return clarabel_solver(hessian, -weights * z, A, form.b, cones, **options).solve()


def _clarabel(z: Array, weights: Array, form: ConicForm) -> tuple[Array, Array]:
    tolerances = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], TOLERANCE)
    solution = run_clarabel(z, weights, form, **tolerances)
    return np.array(solution.x), np.array(solution.z)


def _daqp(z: Array, weights: Array, form: ConicForm) -> tuple[Array, Array]:
    is_equality = np.arange(len(form.b)) < form.equalities
    lower = np.where(is_equality, form.b, -np.inf)
    sense = np.where(is_equality, 5, 0).astype(np.intc)
    x, *_, info = daqp.solve(
        np.diag(weights), -weights * z, form.A, form.b, lower, sense, primal_tol=TOLERANCE
    )
    return x, info["lam"]


def _piqp(z: Array, weights: Array, form: ConicForm) -> tuple[Array, Array]:
    solver, k = piqp.SparseSolver(), form.equalities
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = TOLERANCE
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = TOLERANCE / 100
    hessian, E, G = map(sparse.csc_matrix, (sparse.diags_array(weights), form.A[:k], form.A[k:]))
    solver.setup(hessian, -weights * z, E, form.b[:k], G, None, form.b[k:])
    solver.solve()
    return np.array(solver.result.x), np.r_[solver.result.y, solver.result.z_u]


def _polish(
    z: Array, cotangent: Array, weights: Array, form: ConicForm, x: Array, y: Array
) -> Answer:
    A, b, n = form.A, form.b, len(z)
    for _ in range(NEWTON_STEPS):
        projected, jacobian = _dual_projection(y + A @ x - b, form)
        active = jacobian.diagonal() > 0
        y = np.where(active, y, 0)
        residual = np.r_[weights * (x - z) + A.T @ y, (y - projected)[active]]
        terms = np.r_[abs(z) + abs(A.T) @ abs(y), (abs(y) + abs(A) @ abs(x))[active]]
        fault = np.max(abs(residual) / (1 + terms))
        solve = _newton_solver(weights, A[active], jacobian[active][:, active])
        step = solve(residual)
        x, y[active] = x - step[:n], y[active] - step[n:]
        if fault <= TOLERANCE and (A @ x - b)[: len(b) - sum(form.cones)].max() <= 100 * TOLERANCE:
            return Answer(x, weights * solve(np.r_[cotangent, np.zeros(active.sum())])[:n])
    raise RuntimeError(
        f"the reference misses the optimality conditions by {fault:.1e}: is the set empty?"
    )


def _dual_projection(w: Array, form: ConicForm) -> tuple[Array, Any]:
    """`P(w)` and its Jacobian, which is as dense or sparse as `form.A`."""
    rows, *cones = np.split(w, np.cumsum([len(w) - sum(form.cones), *form.cones])[:-1])
    kept = 1.0 * ((np.arange(len(rows)) < form.equalities) | (rows > -TOLERANCE))
    if sparse.issparse(form.A):
        return kept * rows, sparse.diags_array(kept, format="csr")
    jacobian = linalg.block_diag(np.diag(kept), *map(_cone_jacobian, cones))
    # A projection onto a cone is homogeneous, so its Jacobian gives its value.
    return jacobian @ w, jacobian


def _cone_jacobian(w: Array) -> Array:
    height, radius = w[0], np.linalg.norm(w[1:])
    if radius <= abs(height):
        return np.eye(len(w)) * (height > 0)
    ray = np.r_[1, w[1:] / radius]
    jacobian = np.outer(ray, ray) / 2
    across = np.eye(len(w) - 1) - np.outer(ray[1:], ray[1:])
    jacobian[1:, 1:] += across * (1 + height / radius) / 2
    return jacobian


def _newton_solver(weights: Array, A: Any, J: Any) -> Callable[[Array], Array]:
    """Solves with the Jacobian of the optimality conditions."""
    size = len(weights) + A.shape[0]
    if sparse.issparse(A):
        matrix = sparse.block_array([[sparse.diags_array(weights), A.T], [-A, None]], format="csc")
        damped = splu(matrix + DAMPING * sparse.eye_array(size, format="csc")).solve
    else:
        matrix = np.block([[np.diag(weights), A.T], [-J @ A, np.eye(len(J)) - J]])
        factors = linalg.lu_factor(matrix + DAMPING * np.eye(size), check_finite=False)
        damped = partial(linalg.lu_solve, factors, check_finite=False)

    def solve(right: Array) -> Array:
        answer = damped(right)
        for _ in range(REFINEMENTS):
            answer += damped(right - matrix @ answer)
        return answer

    return solve
