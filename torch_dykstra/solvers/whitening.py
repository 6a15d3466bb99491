"""A change of variables that makes a positive definite objective Euclidean.

A polyhedron stays a polyhedron, so its own solvers then apply.
"""

import torch
from torch import Tensor

from ..certificates.acceptance import Certificate
from ..linalg.maps import LinearMap
from ..linalg.samples import any_on_host
from ..model.activity import AT_LOWER, AT_UPPER, BOXED
from ..model.limits import decode, encode
from ..model.problem import QUADRATIC, Constraint, Interval, Objective, Problem, Rates
from ..model.solution import ActiveSet, Adjoint, Settings, Solution
from ..model.standard_form import StandardForm, stack
from ..status import Status
from .protocol import Differentiate, Functions, Solve, Solver

_LARGEST = 400
"""Beyond this many unknowns, a sparse solver gains more than the dense kernel does."""


class Weighted:
    """`u = √weights · x`, which keeps bounds, rate limits and sparsity."""

    def __init__(self, solve: Solve, adjoint: Differentiate) -> None:
        self._solve, self._adjoint = solve, adjoint

    def applies(self, problem: Problem) -> bool:
        weights = problem.objective.weights
        if (
            weights is None
            or problem.curved
            or (problem.rates and weights.shape[-2:-1].numel() > 1)
        ):
            return False
        return not any_on_host(~(weights > 0))

    def solve(self, problem: Problem, settings: Settings) -> Solution:
        stretched, factors = _stretched(problem)
        found, (lower, upper) = self._solve(stretched, settings), problem.box()
        x = found.x / factors
        if lower is not None and upper is not None:
            # Undoing the stretch rounds, and a box must hold bit for bit.
            held = torch.where(
                found.active_limits & AT_UPPER != 0,
                upper,
                torch.where(found.active_limits & AT_LOWER != 0, lower, x),
            )
            held = held.clamp(lower.to(x), upper.to(x))
            x = held.where(held.isfinite(), x)
        return found._replace(x=x.to(problem.z), multipliers=found.multipliers.to(problem.z))

    def adjoint(self, problem: Problem, active: ActiveSet, g: Tensor, h: Tensor | None) -> Adjoint:
        stretched, factors = _stretched(problem)
        v, mu, unsolved = self._adjoint(
            stretched, active, g / factors, h if h is None else h.double()
        )
        return Adjoint((v / factors).to(g), mu.to(g), unsolved)


def _stretched(problem: Problem) -> tuple[Problem, Tensor]:
    z, weights = problem.z, problem.objective.weights
    assert weights is not None
    factors, constraints = weights.double().sqrt(), []
    for convex, matrix, offset, owner in problem.constraints:
        if matrix is not None:
            shrink = factors.reciprocal().expand(
                *factors.shape[: matrix.axis], *z.shape[matrix.axis :]
            )
            matrix = matrix.scale_columns(shrink)
        elif type(convex) is Rates:
            rise, fall, previous = convex
            at_first = factors.squeeze(-2) if factors.ndim > 1 else factors
            convex = Rates(_times(rise, factors), _times(fall, factors), _times(previous, at_first))
        else:
            convex = Interval(_times(convex.lower, factors), _times(convex.upper, factors))
        constraints.append(Constraint(convex, matrix, offset, owner))
    return Problem(Objective(z.double() * factors), constraints, problem.axes), factors


def _times(limit, factors):  # type: ignore[no-untyped-def]
    return None if limit is None else limit.double() * factors


class Cholesky:
    """`u = Rᵀ x` for `Q = R Rᵀ`, which turns bounds into dense rows."""

    def __init__(self, solve: Solve, adjoint: Differentiate) -> None:
        self._solve, self._adjoint = solve, adjoint

    def applies(self, problem: Problem) -> bool:
        hessian = problem.objective.hessian
        if problem.objective.kind != QUADRATIC or hessian is None or problem.curved:
            return False
        if hessian.indices is not None or hessian.height > _LARGEST:
            return False
        factor, failed = torch.linalg.cholesky_ex(hessian.matrix.double())
        pivots = factor.diagonal(0, -2, -1).square() / hessian.diagonal()
        return not any_on_host(
            (failed != 0) | ~(pivots.amin(-1) > 1e3 * torch.finfo(hessian.matrix.dtype).eps)
        )

    def solve(self, problem: Problem, settings: Settings) -> Solution:
        form = stack(problem)
        (whitened, inverse), height, start = (
            _whitened(form, bool(problem.bounds)),
            form.rows.height,
            settings.start,
        )
        if start is not None:
            start = torch.nn.functional.pad(start.double(), (0, whitened.sizes()[0] - height))
        found = self._solve(whitened, settings._replace(start=start))
        x, y = inverse.transpose(found.x, found.x.shape), found.multipliers[:, :height]
        on_bounds = found.active_rows[:, height:] if problem.bounds else torch.zeros_like(x)
        x = torch.where(on_bounds > 0, form.upper, torch.where(on_bounds < 0, form.lower, x))
        # The way back rounds by the condition number, so the answer is tested where it is used.
        clean, optimal = Certificate(form).check(x, y, settings.slack)
        status = found.status.masked_fill((found.status == 0) & ~optimal, Status.MAX_CYCLES)
        x, y = clean.where(clean.isfinite(), x).to(problem.z).view(problem.z.shape), y.to(problem.z)
        return Solution(
            x,
            y,
            found.active_rows[:, :height],
            encode(on_bounds).view(x.shape),
            status,
            found.cycles,
        )

    def adjoint(self, problem: Problem, active: ActiveSet, g: Tensor, h: Tensor | None) -> Adjoint:
        form, active_limits = stack(problem), active.active_limits.flatten(1)
        (whitened, inverse), height = _whitened(form, bool(problem.bounds)), form.rows.height
        active_rows = (
            torch.cat([active.active_rows, decode(active_limits)], -1)
            if problem.bounds
            else active.active_rows
        )
        h = (
            h
            if h is None
            else torch.nn.functional.pad(h.double(), (0, active_rows.shape[1] - height))
        )
        face, force = (
            ActiveSet(active_rows, torch.zeros_like(active_limits)),
            inverse.apply(g.flatten(1).double()),
        )
        v, mu, unsolved = self._adjoint(whitened, face, force, h)
        v = inverse.transpose(v, v.shape).masked_fill(active_limits & BOXED != 0, 0)
        return Adjoint(v.to(g).view(g.shape), mu[:, :height].to(g), unsolved)


def _whitened(form: StandardForm, bounded: bool) -> tuple[Problem, LinearMap]:
    """The problem in `u`, and `R⁻¹`."""
    z, _, _, hessian, linear, _ = form.objective
    assert hessian is not None
    factor, size = torch.linalg.cholesky_ex(hessian.matrix).L, z.shape[1]
    identity = torch.eye(size, dtype=z.dtype, device=z.device)
    inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
    blocks = [(form.rows.dense(size) @ inverse.mT, form.row_lower, form.row_upper)]
    blocks += [(inverse.mT, form.lower, form.upper)] * bounded
    matrix, lower, upper = (
        torch.cat([part.expand(max(map(len, parts)), *part.shape[1:]) for part in parts], 1)
        for parts in zip(*blocks, strict=True)
    )
    center = LinearMap(factor).transpose(z, z.shape)
    center = center if linear is None else center - LinearMap(inverse).apply(linear)
    rows = Constraint(Interval(lower, upper), LinearMap(matrix))
    return Problem(Objective(center), [rows], 1), LinearMap(inverse)


def diagonal(solve: Solve, adjoint: Differentiate) -> Solver:
    method = Weighted(solve, adjoint)
    return Solver(
        "diagonal whitening", method.applies, Functions(method.solve, method.adjoint).bind
    )


def dense(solve: Solve, adjoint: Differentiate) -> Solver:
    method = Cholesky(solve, adjoint)
    return Solver("dense whitening", method.applies, Functions(method.solve, method.adjoint).bind)
