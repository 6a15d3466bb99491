"""The implicit derivative of the KKT conditions, which every solver shares.

For any positive `κ`, the answer and its multipliers satisfy

    ∇f(x) + Lᵀ y = 0,        L x + b - P(L x + b + κ y) = 0.

Given gradients `g` of `x` and `h` of `y`, the adjoint operator finds `v` and `μ` (see `Adjoint`).
With `a = μ + (L v - h) / κ`, the gradient of any tensor is that of `-v · ∇f` and `a · P`, and of
`-μ · (L x + b) - y · L v`. The adjoint's own derivative solves the same system again, so there are
derivatives of any order.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from ..linalg.calculus import differentiate, linearize
from ..linalg.samples import choose, maybe, precise
from ..model.activity import AT_LOWER, AT_UPPER, FALLING, RISING
from ..model.limits import among_bounds, divide
from ..model.mirror import STAND_IN, geometry_of
from ..model.problem import LOGITS, QUADRATIC, Constraint, Interval, Layout, Problem, Rates
from ..model.solution import ActiveSet, Solution
from ..runtime.private_torch import in_functorch, is_opaque
from ..status import Status, is_sound
from .routine import Gradients, Spec, Tensors

Operator: TypeAlias = Callable[[Spec, Tensors], Tensors]


class Plan(NamedTuple):
    """What can be known from a layout."""

    numbered: Any
    """The problem, with each tensor's place among the inputs in its stead."""
    tensors: int
    lean: Layout | None
    """For a Euclidean polyhedron: the layout with no bounds, which is all the adjoint needs."""
    maps: tuple[int, ...]
    """The places of the maps' tensors."""
    boxes: tuple[int, ...]
    """The places of the bounds, if several boxes must be told apart."""


@lru_cache(maxsize=256)
def plan_of(layout: Layout) -> Plan:
    count = sum(layout[3])
    numbered: Any = Problem.unflatten(layout, range(count))
    if numbered.curved or not numbered.plain:
        return Plan(numbered, count, None, (), ())
    bare = [
        Constraint(type(each.set)(*[None] * len(each.set)), each.map, None, each.owner)
        for each in numbered.constraints
    ]
    lean, (_, *maps) = Problem(numbered.objective, bare, numbered.axes).flatten()
    boxes = [i for box in numbered.bounds for i in box] if len(numbered.bounds) > 1 else []
    return Plan(numbered, count, lean, tuple(map(int, maps)), tuple(boxes))


def keeps_x(problem: Problem) -> bool:
    learned = [each.map.matrix.requires_grad for each in problem.rows]
    return len(problem.curved) > 0 or not problem.plain or True in learned


def keep(layout: Layout, inputs: Tensors, found: Solution, needs: Sequence[bool]) -> Tensors:
    """No more than `pull_back` needs, so that the caller may change the rest in place."""
    plan = plan_of(layout)
    answer = (found.x, found.multipliers, found.status)
    if plan.lean is None:
        return (found.active_rows, found.active_limits, *inputs[: plan.tensors], *answer)
    kept = [found.active_rows, found.active_limits, *[inputs[i] for i in plan.maps]]
    kept += [inputs[i] for i in plan.boxes] if _any(needs, plan.boxes) else []
    return (*kept, *answer) if _any(needs, plan.maps) else kept


def _any(needs: Sequence[bool], places: Sequence[Any]) -> bool:
    return True in [needs[i] for i in places if i is not None]


def cleaned(tensors: Tensors, sound: Tensor) -> list[Tensor]:
    """The tensors without the NaN of failed samples, which would spoil a shared gradient."""
    rest = [t.masked_fill(t.isnan(), 1) if t.is_floating_point() else t for t in tensors[1:]]
    return [choose(sound, tensors[0], STAND_IN), *rest]


def adjoint_inputs(spec: Spec, inputs: Tensors) -> tuple[Tensor, ActiveSet, Problem, Tensor | None]:
    layout, has_point, has_h = spec
    first = 5 if has_point else 3
    problem = Problem.unflatten(layout, inputs[first:])
    return inputs[0], ActiveSet(*inputs[1:first]), problem, inputs[-1] if has_h else None


def pull_back(
    adjoint: Operator,
    layout: Layout,
    kept: Tensors,
    g: Tensor | None,
    h: Tensor | None,
    needs: Sequence[bool],
) -> Gradients:
    plan = plan_of(layout)
    active_rows, active_limits, *rest = kept
    pulled: list[Any] = [None] * len(needs)
    if g is None and h is None:
        return pulled
    g = h.new_zeros(active_limits.shape) if g is None else g  # type: ignore[union-attr]
    aims = () if h is None else (h,)
    if plan.lean is not None:
        maps = rest[: len(plan.maps)]
        v, mu = adjoint(
            (plan.lean, False, h is not None), [g, active_rows, active_limits, g, *maps, *aims]
        )
        pulled[0] = v if needs[0] else None
        if True not in needs[1:]:
            return pulled
        places = (*plan.maps, *(plan.boxes if _any(needs, plan.boxes) else ()))
        known = {0: g, **dict(zip(places, rest, strict=False))}
        tensors: Any = [known.get(i) for i in range(plan.tensors)]
        x = y = g
        if _any(needs, plan.maps):
            x, y, status = rest[-3:]
            if (sound := _sound(x, status)) is not None:
                x, y, v = (choose(sound, each, 0) for each in (x, y, v))
    else:
        *tensors, x, y, status = _detached_unless_nested(rest)
        if (sound := _sound(x, status)) is not None:
            tensors = cleaned(tensors, sound)
            x = choose(sound, x, STAND_IN)
            g, y = choose(sound, g, 0), choose(sound, y, 0)
        v, mu = adjoint(
            (layout, True, h is not None), [g, active_rows, active_limits, x, y, *tensors, *aims]
        )

    problem = Problem.unflatten(layout, tensors)
    if _any(needs, [i for each in plan.numbered.limits() for i in each.set]):
        left_over = precise(g) - _curvature(problem, x, v) - problem.transpose(precise(mu))
        _pull_limits(plan.numbered, problem, left_over, active_limits, needs, pulled)
    _pull_rows(plan.numbered, problem, active_rows, mu, needs, pulled)
    if _any(needs, _matrices(plan.numbered)):
        _pull_maps(plan.numbered, problem, ((mu, x), (y, v)), needs, pulled)
    if plan.lean is None:
        _pull_smooth(
            plan,
            layout,
            tensors,
            ActiveSet(active_rows, active_limits, x, y),
            v,
            mu,
            h,
            needs,
            pulled,
        )
    return [each if need else None for each, need in zip(pulled, needs, strict=True)]


def _sound(x: Tensor, status: Tensor) -> Tensor | None:
    """The samples that are finite, or None if all are known to be."""
    if not (is_opaque(status) or maybe(status != int(Status.CONVERGED))):
        return None
    return is_sound(x, status)


def _detached_unless_nested(tensors: Tensors) -> Tensors:
    """A backward pass that is not itself differentiated has no use for its inputs' graphs."""
    plain = not torch.is_grad_enabled() and not in_functorch()
    return [t.detach() if plain and t.requires_grad else t for t in tensors]


def _curvature(problem: Problem, x: Tensor, v: Tensor) -> Tensor:
    """`H v`."""
    if problem.plain:
        return v
    geometry = geometry_of(_widened(problem).objective)
    if problem.objective.kind == QUADRATIC:
        return geometry.lift(precise(v))
    # A divergence's Hessian is diagonal.
    return linearize(geometry.gradient, precise(x))(torch.ones_like(precise(x)))[0] * v


def _widened(problem: Problem) -> Problem:
    return problem.map_tensors(lambda t: precise(t) if t.is_floating_point() else t)


def _pull_limits(
    numbered: Any,
    problem: Problem,
    left_over: Tensor,
    active_limits: Tensor,
    needs: Sequence[bool],
    pulled: list[Any],
) -> None:
    def where(code: int, values: Tensor) -> Tensor:
        return torch.where(active_limits & code != 0, values, 0)

    if numbered.rates is not None:
        left_over, on_links = divide(left_over, active_limits)
        rise, fall = where(RISING, on_links), where(FALLING, -on_links)
        _give(
            pulled, numbered.rates, Rates(rise, fall, (rise[..., :1, :] - fall[..., :1, :]).sum(-2))
        )
    if _any(needs, [i for box in numbered.bounds for i in box]):
        parts = among_bounds(problem, left_over, active_limits & AT_UPPER != 0)
        for box, part in zip(numbered.bounds, parts, strict=True):
            _give(pulled, box, Interval(where(AT_LOWER, part), where(AT_UPPER, part)))


def _pull_rows(
    numbered: Any,
    problem: Problem,
    active_rows: Tensor,
    mu: Tensor,
    needs: Sequence[bool],
    pulled: list[Any],
) -> None:
    """The intervals' bounds, and every offset."""
    blocks = (*numbered.rows, *numbered.curved)
    bounds = [place for each in numbered.rows for place in each.set]
    if not _any(needs, [*bounds, *[each.offset for each in blocks]]):
        return
    for places, side, pull in zip(
        blocks, problem.split(active_rows), problem.split(mu), strict=True
    ):
        if _any(needs, [places.offset]):
            pulled[places.offset] = -pull
        if type(places.set) is Interval and _any(needs, places.set):
            _give(
                pulled,
                places.set,
                Interval(torch.where(side < 0, pull, 0), torch.where(side > 0, pull, 0)),
            )


def _matrices(numbered: Any) -> list[int]:
    return [each.map.matrix for each in numbered.constraints if each.map is not None]


def _pull_maps(
    numbered: Any,
    problem: Problem,
    pairs: Sequence[tuple[Tensor, Tensor]],
    needs: Sequence[bool],
    pulled: list[Any],
) -> None:
    """Each matrix gets `-Σ left rightᵀ`."""
    lefts = [problem.split(precise(left)) for left, _ in pairs]
    mapped = zip((*numbered.rows, *numbered.curved), (*problem.rows, *problem.curved), strict=True)
    for i, (places, each) in enumerate(mapped):
        if each.map is not None and needs[places.map.matrix]:
            first, second = (
                each.map.outer(left[i], precise(right))
                for left, (_, right) in zip(lefts, pairs, strict=True)
            )
            pulled[places.map.matrix] = -first - second


def _give(pulled: list[Any], places: Sequence[Any], gradients: Sequence[Any]) -> None:
    for place, gradient in zip(places, gradients, strict=True):
        if place is not None:
            pulled[place] = gradient


def _pull_smooth(
    plan: Plan,
    layout: Layout,
    tensors: Tensors,
    active: Any,
    v: Tensor,
    mu: Tensor,
    h: Tensor | None,
    needs: Sequence[bool],
    pulled: list[Any],
) -> None:
    """The objective's tensors and the curved sets', by autograd."""
    numbered = plan.numbered
    own = [*Problem(numbered.objective, (), numbered.axes).flatten()[1]]
    x, v = precise(active.x), precise(v)
    if numbered.plain or numbered.objective.kind == LOGITS:
        pulled[0] = v
    elif _any(needs, own):

        def gradient(varied: Tensors) -> Tensor:
            return geometry_of(_widened(Problem.unflatten(layout, varied)).objective).gradient(x)

        _give(pulled, own, _among(own, differentiate(gradient, tensors, _only(own, needs), -v)))
    if not _any(needs, [place for each in numbered.curved for place in each.set.tensors]):
        return
    problem = _widened(Problem.unflatten(layout, tensors))
    for i, (w, _, a) in enumerate(_curved_parts(problem, x, active.multipliers, v, mu, h)):
        own = [place for place in numbered.curved[i].set.tensors if place is not None]

        def projection(varied: Tensors, i: int = i, w: Tensor = w) -> Tensor:
            return _widened(Problem.unflatten(layout, varied)).curved[i].set.module()._projection(w)

        if _any(needs, own):
            _give(
                pulled, own, _among(own, differentiate(projection, tensors, _only(own, needs), a))
            )


def _only(places: Sequence[Any], needs: Sequence[bool]) -> list[bool]:
    return [need and i in places for i, need in enumerate(needs)]


def _among(places: Sequence[Any], gradients: Gradients) -> Gradients:
    return [gradients[i] for i in places]


def _curved_parts(
    problem: Problem, x: Tensor, y: Tensor, v: Tensor, mu: Tensor, h: Tensor | None
) -> list[tuple[Tensor, Tensor, Tensor]]:
    """For each curved set, in the shape that it sees: `L x + b + κ y`, `κ` and `a`."""
    joined = (y, mu, torch.zeros_like(mu) if h is None else h)
    parts = [problem.split(precise(each))[len(problem.rows) :] for each in joined]
    found = []
    for each, normal, pull, aim in zip(problem.curved, *parts, strict=True):
        size = x.abs() if each.map is None else each.map.abs().apply(x.abs())
        size = size if each.offset is None else size + each.offset.abs()
        values, size, normal, pull, move = (
            t if each.map is None else t.unflatten(-1, each.set.view)
            for t in (each.values(x), size, normal, pull, each.apply(v) - aim)
        )
        # The sum must lose neither the point nor its normal, whatever their units.
        module = each.set.module()
        axes = tuple(range(-module._span(values), 0))
        size, length = (
            t.detach().abs().sum(axes, keepdim=True) for t in (size + module._extent(size), normal)
        )
        kappa = torch.where((size > 0) & (length > 0), size / length, 1)
        found.append((values + kappa * normal, kappa, pull + move / kappa))
    return found


def pull_back_adjoint(
    adjoint: Operator,
    spec: Spec,
    kept: Tensors,
    g: Tensor | None,
    h: Tensor | None,
    needs: Sequence[bool],
) -> Gradients:
    """Primes mark the solution for the new gradients, `g` and `h`."""
    layout, has_point, has_h = spec
    *inputs, v, mu = _detached_unless_nested(kept)
    if g is None and h is None:
        return [None] * len(needs)
    g = torch.zeros_like(v) if g is None else g
    plan = plan_of(layout)
    first = 5 if has_point else 3
    _, _, problem, aims = adjoint_inputs(spec, inputs)
    shared = inputs[1 : first + plan.tensors]
    v_prime, mu_prime = adjoint(
        (layout, has_point, h is not None), [g, *shared, *(() if h is None else (h,))]
    )
    on_problem: list[Any] = [None] * plan.tensors
    _pull_maps(plan.numbered, problem, ((mu, v_prime), (mu_prime, v)), needs[first:], on_problem)
    pulled = [v_prime, *[None] * (first - 1), *on_problem, *[mu_prime] * has_h]
    if has_point and True in needs[3 : first + plan.tensors]:
        here = _widened(problem)
        x, y = (precise(t) for t in inputs[3:5])
        parts = _curved_parts(here, x, y, precise(v), mu, aims)
        primes = _curved_parts(here, x, y, precise(v_prime), mu_prime, h)

        def pairing(varied: Tensors) -> Tensor:
            """`κ a' · J a - v' · H v`."""
            there = _widened(Problem.unflatten(layout, varied[2:]))
            x, y = map(precise, varied[:2])
            total = -(v_prime * _curvature(there, x, v)).sum()
            moved = there.split(y)[len(there.rows) :]
            for each, normal, (w, kappa, a), (*_, a_prime) in zip(
                there.curved, moved, parts, primes, strict=True
            ):
                w = each.values(x).reshape(w.shape) + kappa * normal.reshape(w.shape)
                total = total + (kappa * a_prime * each.set.module()._jacobian(w)(a)).sum()
            return total

        varied = inputs[3 : first + plan.tensors]
        for i, more in enumerate(differentiate(pairing, varied, needs[3:], x.new_ones(())), 3):
            if more is not None:
                known = pulled[i]
                pulled[i] = more if known is None else known.sum_to_size(more.shape) + more
    return [each if need else None for each, need in zip(pulled, needs, strict=True)]
