"""Moreau, through its torch solver."""

import moreau
import numpy as np
import torch
from moreau.torch import Solver
from scipy import sparse

from benchmarks.problems import Problems
from benchmarks.timing import Pass, torch_pass


def prepare(problems: Problems, tol: float, solver: str) -> Pass:
    form = problems.conic()
    A, b = form.A, form.b
    m, n = A.shape[-2:]
    if isinstance(A, np.ndarray):
        used = A.any(axis=0)
        pattern, values = sparse.csr_array(used), np.ascontiguousarray(A[:, used])
    else:
        pattern, values = A, A.data

    device = torch.get_default_device().type
    settings = moreau.Settings(solver=solver, device=device, batch_size=len(problems))
    if solver == "ipm":
        # On sparse problems QDLDL is as fast as the automatic choice, or faster.
        method = "auto" if pattern.nnz > m * n / 2 else "qdldl"
        settings.ipm_settings = moreau.IPMSettings(
            tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol, direct_solve_method=method
        )
    else:
        settings.active_set_settings = moreau.ActiveSetSettings(primal_tol=tol)
    layer = Solver(
        n,
        m,
        P_row_offsets=torch.arange(n + 1),
        P_col_indices=torch.arange(n),
        A_row_offsets=torch.tensor(pattern.indptr, dtype=torch.int64),
        A_col_indices=torch.tensor(pattern.indices, dtype=torch.int64),
        cones=moreau.Cones(
            num_zero_cones=form.equalities,
            num_nonneg_cones=form.inequalities,
            so_cone_dims=list(form.cones),
        ),
        settings=settings,
    )
    entries, bounds = torch.tensor(values), torch.tensor(b)
    weights = torch.tensor(problems.weights()).expand(*entries.shape[:-1], n).contiguous()
    return torch_pass(
        lambda z: layer.solve(weights, entries, -z, bounds).x, problems.z, problems.cotangent
    )
