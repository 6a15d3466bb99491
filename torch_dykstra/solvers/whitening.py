"""A change of variables that makes a positive definite objective Euclidean.

A polyhedron stays a polyhedron, so the table's solvers for those then apply.
"""

from functools import cached_property, partial

import torch
from torch import Tensor

from ..certificates.acceptance import Certificate
from ..certificates.candidate import Candidate, as_solution, certify
from ..linalg.dense import cholesky_ex
from ..linalg.maps import LinearMap
from ..linalg.samples import any_on_host
from ..model.activity import BOXED
from ..model.limits import decode
from ..model.problem import QUADRATIC, Constraint, Interval, Objective, Problem, Rates
from ..model.solution import ActiveSet, Adjoint, Settings, Solution
from ..model.standard_form import StandardForm, concatenate, stack, stack_matrices, stack_objective
from ..status import Status
from . import kept
from .links import as_rows
from .protocol import Bound, Differentiate, Solve, Solver

_LARGEST = 400
"""Beyond this many unknowns, a sparse solver gains more than the dense kernel does."""
_LEAST_PIVOT = 1e3
"""In epsilons of the Hessian's diagonal. A smaller pivot may be the rounding of a singular one."""


def diagonal(solve: Solve, adjoint: Differentiate) -> Solver:
    """`solve` and `adjoint` are the table's."""
    return Solver("diagonal whitening", _has_positive_weights, partial(_Diagonal, solve, adjoint))


def dense(solve: Solve, adjoint: Differentiate) -> Solver:
    """`solve` and `adjoint` are the table's."""
    method = Solver("dense whitening", _is_dense, partial(_Dense, solve, adjoint), is_kept=True)

    def applies(problem: Problem) -> bool:
        """Only the factor tells if the Hessian is definite. It is kept, for `bind` to find."""
        if not _is_dense(problem):
            return False
        bound = kept.bound(method, problem.without_rates())
        return not isinstance(bound, _Dense) or bound.is_definite

    return as_rows(Solver(method.name, applies, partial(kept.bound, method)))


def _has_positive_weights(problem: Problem) -> bool:
    weights = problem.objective.weights
    if weights is None or problem.curved:
        return False
    # A rate limit stays one only if both of its steps are scaled alike.
    varies_in_time = weights.shape[-2:-1].numel() > 1
    return not (problem.rates and varies_in_time) and not any_on_host(~(weights > 0))


class _Diagonal(Bound):
    """`u = √weights · x`, which keeps bounds, rate limits and sparsity."""

    def __init__(self, solve: Solve, adjoint: Differentiate, problem: Problem) -> None:
        assert problem.objective.weights is not None
        self._solve, self._adjoint = solve, adjoint
        self.factors = problem.objective.weights.double().sqrt()

    def solve(self, problem: Problem, settings: Settings) -> Solution:
        found = self._solve(self._whitened(problem), settings)
        x = found.x / self.factors
        lower, upper = problem.box()
        if lower is not None and upper is not None:
            # The way back rounds, and a box must hold bit for bit.
            signs = decode(found.active_limits)
            boxed = torch.where(signs > 0, upper, torch.where(signs < 0, lower, x))
            boxed = boxed.clamp(lower.to(x), upper.to(x))
            x = boxed.where(boxed.isfinite(), x)
        return found._replace(x=x.to(problem.z), multipliers=found.multipliers.to(problem.z))

    def adjoint(self, problem: Problem, active: ActiveSet, g: Tensor, h: Tensor | None) -> Adjoint:
        h = None if h is None else h.double()
        v, mu, unsolved = self._adjoint(self._whitened(problem), active, g / self.factors, h)
        return Adjoint((v / self.factors).to(g), mu.to(g), unsolved)

    def _whitened(self, problem: Problem) -> Problem:
        constraints = [self._in_u(each, problem.z.shape) for each in problem.constraints]
        return Problem(Objective(problem.z.double() * self.factors), constraints, problem.axes)

    def _in_u(self, constraint: Constraint, shape: torch.Size) -> Constraint:
        factors = self.factors
        matrix = constraint.map
        if matrix is not None:
            inverse = factors.reciprocal().expand(
                *factors.shape[: matrix.axis], *shape[matrix.axis :]
            )
            return constraint._replace(map=matrix.scale_columns(inverse))
        if type(constraint.set) is Interval:
            return constraint._replace(
                set=Interval._make(_times(t, factors) for t in constraint.set)
            )
        rise, fall, previous = constraint.set
        of_one_step = factors.squeeze(-2) if factors.ndim > 1 else factors
        limits = _times(rise, factors), _times(fall, factors), _times(previous, of_one_step)
        return constraint._replace(set=Rates._make(limits))


def _times(limit: Tensor | None, factors: Tensor) -> Tensor | None:
    return None if limit is None else limit.double() * factors


def _is_dense(problem: Problem) -> bool:
    hessian = problem.objective.hessian
    if problem.objective.kind != QUADRATIC or hessian is None or problem.curved:
        return False
    return hessian.indices is None and hessian.height <= _LARGEST


class _Dense(Bound):
    """`u = Rᵀ x` for `Q = R Rᵀ`, which turns bounds into dense rows, after the others."""

    def __init__(self, solve: Solve, adjoint: Differentiate, problem: Problem) -> None:
        given, hessian = problem.objective.hessian, stack_objective(problem).hessian
        assert given is not None and hessian is not None
        self._solve, self._adjoint = solve, adjoint
        self.rows = stack_matrices(problem)
        self.has_bounds = bool(problem.bounds)
        self.factor, failed = cholesky_ex(hessian.matrix)
        pivots = self.factor.diagonal(0, -2, -1).square() / hessian.diagonal()
        least = _LEAST_PIVOT * torch.finfo(given.matrix.dtype).eps
        self.is_definite = not any_on_host((failed != 0) | ~(pivots.amin(-1) > least))

    @cached_property
    def inverse(self) -> LinearMap:
        """`R⁻¹`."""
        identity = torch.diag(self.factor.new_ones(self.factor.shape[-1]))
        return LinearMap(torch.linalg.solve_triangular(self.factor, identity, upper=False))

    @cached_property
    def whitened_rows(self) -> LinearMap:
        to_x = self.inverse.matrix.mT
        rows = self.rows.dense(to_x.shape[-1]) @ to_x
        return LinearMap(concatenate([rows, to_x]) if self.has_bounds else rows)

    def solve(self, problem: Problem, settings: Settings) -> Solution:
        form = stack(problem, self.rows)
        height = self.rows.height
        found = self._solve(
            self._whitened(form), settings._replace(start=self._padded(settings.start))
        )
        x = self.inverse.transpose(found.x, found.x.shape)
        bound_signs = found.active_rows[:, height:] if self.has_bounds else torch.zeros_like(x)
        candidate = Candidate(
            x, found.multipliers[:, :height], bound_signs, found.active_rows[:, :height]
        )
        # The way back rounds by the condition number, so the answer is tested where it is used.
        candidate, is_optimal = certify(Certificate(form), candidate, settings.slack)
        is_spoilt = (found.status == Status.CONVERGED) & ~is_optimal
        status = found.status.masked_fill(is_spoilt, Status.MAX_CYCLES)
        return as_solution(form, candidate, status, found.cycles, problem.z)

    def adjoint(self, problem: Problem, active: ActiveSet, g: Tensor, h: Tensor | None) -> Adjoint:
        limits = active.active_limits.flatten(1)
        rows = active.active_rows
        if self.has_bounds:
            rows = torch.cat([rows, decode(limits)], -1)
        gradient = self.inverse.apply(g.flatten(1).double())
        constraint = Constraint(Interval(None, None), self.whitened_rows)
        whitened = Problem(Objective(gradient), [constraint], 1)
        active = ActiveSet(rows, torch.zeros_like(limits))
        v, mu, unsolved = self._adjoint(whitened, active, gradient, self._padded(h))
        v = self.inverse.transpose(v, v.shape).masked_fill(limits & BOXED != 0, 0)
        return Adjoint(v.to(g).view(g.shape), mu[:, : self.rows.height].to(g), unsolved)

    def _whitened(self, form: StandardForm) -> Problem:
        """The objective is `½ ‖u - (Rᵀ z - R⁻¹ linear)‖²`, but for a constant."""
        z, linear = form.objective.z, form.objective.linear
        centre = LinearMap(self.factor).transpose(z, z.shape)
        if linear is not None:
            centre = centre - self.inverse.apply(linear)
        bounds = Interval(form.row_lower, form.row_upper)
        if self.has_bounds:
            lower, upper = [form.row_lower, form.lower], [form.row_upper, form.upper]
            bounds = Interval(concatenate(lower), concatenate(upper))
        return Problem(Objective(centre), [Constraint(bounds, self.whitened_rows)], 1)

    def _padded(self, per_row: Tensor | None) -> Tensor | None:
        """With zeros for the rows that were bounds."""
        if per_row is None:
            return None
        added = self.whitened_rows.height - self.rows.height
        return torch.nn.functional.pad(per_row.double(), (0, added))
