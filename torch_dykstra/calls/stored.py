"""What the pickles and exported programs of earlier releases need.

A pickle names each class by its module, and some have moved. The first release's programs call
operators that the library no longer uses. Each is defined here in terms of today's, which give it
its derivatives.
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from ..autodiff import operator
from ..autodiff.routine import LIBRARY, Spec, Tensors, parse_spec
from ..divergences import KL, Euclidean
from ..linalg.maps import LinearMap
from ..model.problem import Constraint, Interval, Objective, Problem, Rates
from ..model.solution import History
from ..options import Options
from ..result import Result
from ..sets.ball import Ball
from ..sets.box import Box
from ..sets.cone import SecondOrderCone
from ..sets.indices import checked_indices
from ..sets.linear import Halfspaces, Hyperplanes, Slabs
from ..sets.rate import RateLimit
from ..sets.semidefinite import PositiveSemidefinite
from ..sets.simplex import Simplex
from ..sets.sparse import SparseMatrix
from .call import Call
from .failures import ProjectionError

_BY_TENSORS: dict[str, Any] = {
    kind.__name__: kind for kind in (Box, Ball, SecondOrderCone, PositiveSemidefinite, Euclidean)
}


def _project_polyhedron(spec: Spec, inputs: Tensors) -> Tensors:
    """Inputs: z, the polyhedron's tensors, and perhaps multipliers to start from."""
    (layout, axes, tol, max_cycles, warm), (z, *tensors) = spec, inputs
    problem = Problem(Objective(z), _polyhedron(layout, iter(tensors), z), axes)
    options = Options(tol=tol, max_cycles=max_cycles)
    return operator.solve(problem, options, tensors[-1:] if warm else ()).solution


def _polyhedron(layout: Spec, tensors: Iterator[Tensor], z: Tensor) -> list[Constraint]:
    present, blocks = layout
    slots: Iterator[Any] = iter([next(tensors) if filled else None for filled in present])
    box = Interval(*islice(slots, 2))
    rates = Rates(*islice(slots, 3))
    constraints = [Constraint(limit) for limit in (box, rates) if limit[0] is not None]
    for height, axis, span in blocks:
        matrix, lower, upper, indices = islice(slots, 4)
        if indices is not None:
            shape = height, z.shape[axis:].numel()
            indices = checked_indices(indices, shape, matrix.shape[-1], "the sparse A", z)
        rows = LinearMap(matrix, indices, 0 if indices is None else height, axis, span)
        constraints.append(Constraint(Interval(lower, upper), rows))
    return constraints


def _cycles(spec: Spec, inputs: Tensors) -> Tensors:
    """Inputs: z, each set's tensors, the divergence's, and perhaps duals to start from.

    Outputs: x, two that only the old backward pass read, the status, the cycles, and the duals.
    """
    (pieces, _), values, _ = spec
    z = inputs[0]
    tensors = iter(inputs[1:])
    *sets, divergence = [
        _module(kind, detail, [*islice(tensors, count)], z) for kind, detail, count in pieces
    ]
    if values[0] == "auto" and isinstance(divergence, KL) and _is_transport(sets):
        # A constant can move from one set's duals to the other's. This method picked it.
        values = ("accelerated", *values[1:])
    call = Call(z, tuple(sets), divergence)
    options = Options(*values)
    duals = [*tensors]
    start = _start(call, duals, options.wants_cycles(False)) if duals else ()
    result = Result._of(call, operator.solve(call.problem(), options, start), z.dtype)
    unread = z.new_empty(0)
    return [result.x, unread, unread, result.status, result.cycles, *result.duals]


def _is_transport(sets: Sequence[Any]) -> bool:
    return len(sets) > 1 and all(isinstance(each, Simplex) for each in sets)


def _module(kind: str, detail: Any, tensors: Tensors, z: Tensor) -> Any:
    if kind in _BY_TENSORS:
        return _BY_TENSORS[kind](*tensors)
    if kind == "KL":
        return KL(detail)
    convex, rows, _, _ = _polyhedron(detail, iter(tensors), z)[-1]
    if rows is None:
        return RateLimit(convex.rise, convex.previous, fall=convex.fall)
    if kind == "Simplex":
        return Simplex(convex.upper.squeeze(-1), rows.axis)
    A: Any = rows.matrix
    if rows.indices is not None:
        A = SparseMatrix(A, rows.indices, (rows.height, z.shape[rows.axis :].numel()))
    if convex.lower is None:
        return Halfspaces(A, convex.upper, rows.span)
    if kind == "Hyperplanes":
        return Hyperplanes(A, convex.upper, rows.span)
    return Slabs(A, convex.lower, convex.upper, rows.span)


def _start(call: Call, duals: Sequence[Tensor], with_increments: bool) -> list[Tensor]:
    """The multipliers, and perhaps the limits' increments, that make up these duals."""
    problem = call.problem()
    rest = list(duals)
    found = []
    batch = call.z.shape[: -problem.axes]
    for each in (*problem.rows, *problem.curved):
        y = duals[each.owner]
        if each.map is not None and isinstance(call.sets[each.owner], Simplex):
            # Its bounds only push the other way.
            y = each.map.columns(y).amax(-1, keepdim=True)
            rest[each.owner] = duals[each.owner] - each.transpose(y, call.z.shape)
        found.append(y.flatten(len(batch)))
    multipliers = torch.cat([call.z.new_zeros(*batch, 0), *found], -1)
    return [multipliers, *[rest[each.owner] for each in problem.limits() if with_increments]]


def _restore(result: Result, state: dict[str, Any]) -> None:
    """An old result has a tuple where its `Call` belongs, and may have duals but no multipliers."""
    result.__dict__.update(state)
    if result._evidence is not None and type(result._evidence[0]) is not Call:
        (z, sets, divergence, _), x = result._evidence
        result._evidence = Call(z, sets, divergence), x
        if result._multipliers is None:
            result._multipliers = _start(result._evidence[0], result.duals, False)[0]


def _define(name: str, function: Callable[[Spec, Tensors], Tensors]) -> None:
    def run(text: str, inputs: Tensors) -> list[Tensor]:
        return list(function(parse_spec(text), inputs))

    LIBRARY.define(f"{name}(str spec, Tensor[] inputs) -> Tensor[]")
    LIBRARY.impl(name, run, "CompositeImplicitAutograd")
    LIBRARY.impl(name, run, "FuncTorchDynamicLayerFrontMode")


def _stand_in_for(module: str, **classes: Any) -> None:
    stand_in = ModuleType(f"torch_dykstra.{module}")
    vars(stand_in).update(classes)
    sys.modules[stand_in.__name__] = stand_in


class _OldProblem:
    """The first release pickled a call under this name. `_restore` makes a `Call` of its fields."""

    def __new__(cls, *fields: Any) -> Any:
        return fields


_stand_in_for("call", Call=Call)
_stand_in_for("failures", ProjectionError=ProjectionError)
_stand_in_for("problem", Problem=_OldProblem)
_stand_in_for("solution", History=History)
_define("project_polyhedron", _project_polyhedron)
_define("cycles", _cycles)
_define("cycles_unrolled", _cycles)
Result.__setstate__ = _restore  # type: ignore[attr-defined]
