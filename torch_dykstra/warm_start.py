"""Starting from an earlier result."""

from torch import Tensor

from .polyhedron import Polyhedron
from .polyhedron.rows import join
from .problem import Problem
from .result import Result


def checked_duals(earlier: Result, problem: Problem) -> tuple[Tensor, ...]:
    """The earlier duals, with zeros for whatever was not finite."""
    _check(earlier, problem)
    return tuple([_usable(dual, problem) for dual in earlier.duals])


def start_multipliers(earlier: Result, problem: Problem, merged: Polyhedron) -> Tensor | None:
    """The earlier multipliers of the rows. Bounds and rate limits need no start."""
    _check(earlier, problem)
    if not merged.blocks:
        return None
    if earlier._multipliers is not None:
        return _usable(earlier._multipliers, problem)
    pairs = zip(problem.sets, earlier.duals, strict=True)
    blocks = [block for each, dual in pairs for block in each._multipliers(dual)]
    return _usable(join(blocks, problem.z.shape[: -problem.axes]), problem)


def _usable(dual: Tensor, problem: Problem) -> Tensor:
    return dual.to(problem.z).nan_to_num(0.0, 0.0, 0.0)


def _check(earlier: Result, problem: Problem) -> None:
    if not isinstance(earlier, Result) or earlier._evidence is None:
        raise TypeError(
            f"warm_start must be a Result from solve(), but got {type(earlier).__name__}"
        )
    before, now = _outline(earlier._evidence[0]), _outline(problem)
    if before != now:
        raise ValueError(
            f"warm_start must come from a problem of the same shape, but has (z, duals) = {before} "
            f"where this call has {now}"
        )
    for old, new in zip(earlier._evidence[0].sets, problem.sets, strict=True):
        if old._span(problem.z) != new._span(problem.z) or type(old) is not type(new):
            raise ValueError(
                f"warm_start must come from the same kinds of set, in the same order, "
                f"but has {old!r} where this call has {new!r}"
            )


def _outline(problem: Problem) -> tuple[tuple[int, ...], list[tuple[int, ...]]]:
    return tuple(problem.z.shape), [tuple(each._dual_shape(problem.z)) for each in problem.sets]
