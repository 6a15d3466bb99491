"""The loop as an operator, differentiated at its answer."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..autograd import Gradients, Routine, Spec, Tensors
from ..backends import without_autocast
from ..options import Options
from ..status import Status
from .blocks import SetBlock
from .calculus import autograd_available, linearize
from .conditions import Conditions
from .conjugate import solve_adjoint
from .geometry import STAND_IN
from .loop import Loop
from .problem import count_tensors, ranks, rebuild
from .samples import choose
from .system import System


def build(spec: Spec, inputs: Tensors) -> System:
    """`spec` is the problem's layout, the options' values, and whether to keep a history."""
    return System(rebuild(spec[0], inputs), fuse=Options(*spec[1]).method == "auto")


def cycle(spec: Spec, inputs: Tensors) -> list[Tensor]:
    """Inputs: the problem's tensors, then any duals to start from.

    Outputs: x, u, the packed increments, the status, the cycles, each set's dual, and any history,
    whose cycle axis follows the batch axes.
    """
    system = build(spec, inputs)
    system.geometry.check()
    start = inputs[count_tensors(spec[0]) :] or None
    x, state, status, cycles, history = Loop(system, Options(*spec[1]), start, spec[2]).run()
    with torch.no_grad():
        sound = status != Status.NOT_FINITE
        duals = [choose(sound, dual, math.nan) for dual in system.duals(state, x)]
    records = [field.movedim(0, system.samples.rank) for field in history or ()]
    packed = system.samples.pack(state.increments)
    return [x, state.u.clone(), packed, status, cycles, *duals, *records]


def cleaned(tensors: Tensors, sound: Tensor) -> list[Tensor]:
    """The tensors without the NaN of failed samples, which would spoil a shared gradient."""
    rest = [t.masked_fill(t.isnan(), 1) if t.is_floating_point() else t for t in tensors[1:]]
    return [choose(sound, tensors[0], STAND_IN), *rest]


def differentiate(
    function: Callable[[Tensors], Tensor], inputs: Tensors, needs: Sequence[bool], seed: Tensor
) -> list[Tensor | None]:
    """The product of `seed` with the Jacobian of `function`, for the inputs that need it."""
    wanted = [i for i, t in enumerate(inputs) if needs[i] and t.is_floating_point()]

    def partial(*chosen: Tensor) -> Tensor:
        given = dict(zip(wanted, chosen, strict=True))
        return function([given.get(i, t) for i, t in enumerate(inputs)])

    products = linearize(partial, *(inputs[i] for i in wanted))(seed) if wanted else []
    found = dict(zip(wanted, products, strict=True))
    return [found.get(i) for i in range(len(needs))]


def detached_unless_nested(tensors: Tensors) -> Tensors:
    """A backward pass that is not itself differentiated has no use for its inputs' graphs."""
    plain = not torch.is_grad_enabled() and not torch._C._are_functorch_transforms_active()
    return [t.detach() if plain and t.requires_grad else t for t in tensors]


class Cycles(Routine):
    name = "cycles"

    def compute(self, spec: Spec, inputs: Tensors) -> Tensors:
        with autograd_available(inputs) as usable:
            return [output.contiguous() for output in cycle(spec, usable)]

    def allocate(self, spec: Spec, inputs: Tensors) -> Tensors:
        z, system = inputs[0], build(spec, inputs)
        batch, rank = system.samples.batch, system.samples.rank
        size = sum(math.prod(block.shape[rank:]) for block in system.blocks)
        return [
            *(z.new_empty(shape) for shape in (z.shape, z.shape, (*batch, size))),
            *(z.new_empty(batch, dtype=torch.int64) for _ in range(2)),
            *(z.new_empty(member.dual_shape(z)) for member in system.problem.members),
        ]

    def ranks(self, spec: Spec, inputs: Tensors) -> Sequence[int | None]:
        known = ranks(spec[0], inputs)
        return known + [dual.ndim for dual in inputs[len(known) :]]

    def keep(self, spec: Spec, inputs: Tensors, outputs: Tensors, needs: Sequence[bool]) -> Tensors:
        return (*inputs[: count_tensors(spec[0])], *outputs[1:4])

    def pull_back(
        self, spec: Spec, kept: Tensors, gradients: Gradients, needs: Sequence[bool]
    ) -> Gradients:
        if all(gradient is None for gradient in gradients[:3]):
            return [None] * len(needs)
        *tensors, u, increments, status = detached_unless_nested(kept)
        sound = status != Status.NOT_FINITE
        on_x, on_u, on_increments = (
            torch.zeros_like(like) if gradient is None else choose(sound, gradient, 0)
            for gradient, like in zip(gradients[:3], (u, u, increments), strict=True)
        )
        with without_autocast(u):
            tensors = cleaned(tensors, sound)
            system = build(spec, tensors)
            if len(system.blocks) == 1 and isinstance(system.blocks[0], SetBlock):
                return _through_projection(spec, tensors, needs, on_x + on_u, on_increments)
            u, increments = choose(sound, u, system.geometry.start), choose(sound, increments, 0)
            here = Conditions(system, u, increments)
            v = here.stretch(on_x) + on_u
            right = (on_increments - here.apply(v)) / here.kappa
            (mu,) = ADJOINT(spec, [right, u, increments, *tensors])
            v = v + here.stretch(here.transpose(mu))
            if system.geometry.plain and not any(needs[1:]):
                return [v, *[None] * (len(needs) - 1)]

            def residuals(varied: Tensors) -> Tensor:
                there = Conditions(build(spec, varied), u, increments)
                return system.samples.pack([there.x, there.stationarity(), there.complementarity()])

            seed = system.samples.pack([on_x, v, here.complete(right, mu)])
            return differentiate(residuals, tensors, needs, seed)


def _through_projection(
    spec: Spec, tensors: Tensors, needs: Sequence[bool], on_x: Tensor, on_increment: Tensor
) -> Gradients:
    """A lone set needs no linear system: the answer is its own projection."""

    def answer(varied: Tensors) -> Tensor:
        system = build(spec, varied)
        x = system.blocks[0].project(varied[0].clone())
        return system.samples.pack([x, varied[0] - x])

    seed = torch.cat([on_x.flatten(on_increment.ndim - 1), on_increment], -1)
    return differentiate(answer, tensors, needs, seed)


class _Adjoint(Routine):
    """Inputs: r, u, the packed increments and the problem's tensors. Output: μ."""

    name = "cycles_adjoint"

    def compute(self, spec: Spec, inputs: Tensors) -> Tensors:
        with autograd_available(inputs) as usable, without_autocast(inputs[0]):
            return [solve_adjoint(_conditions(spec, usable), usable[0]).contiguous()]

    def allocate(self, spec: Spec, inputs: Tensors) -> Tensors:
        return [inputs[0].new_empty(inputs[0].shape)]

    def ranks(self, spec: Spec, inputs: Tensors) -> Sequence[int | None]:
        right, _, _, z, *rest = inputs
        z = z.expand(_shape(spec, right, z))
        return [right.ndim, z.ndim, right.ndim, *ranks(spec[0], [z, *rest])]

    def pull_back(
        self, spec: Spec, kept: Tensors, gradients: Gradients, needs: Sequence[bool]
    ) -> Gradients:
        """The map from r to μ is symmetric, and `⟨g, dμ⟩ = ⟨b, dM a⟩ - ⟨ν, dQ μ⟩`.

        Here `ν` and `b` are to `g` what `μ` and `a` are to `r`.
        """
        (gradient,), (*inputs, mu) = gradients, detached_unless_nested(kept)
        if gradient is None:
            return [None] * len(needs)
        (nu,) = self(spec, [gradient, *inputs[1:]])
        if not any(needs[1:]):
            return [nu, *[None] * (len(needs) - 1)]
        with without_autocast(mu):
            here = _conditions(spec, inputs)
            a, b = here.complete(inputs[0], mu), here.complete(gradient, nu)

            def products(varied: Tensors) -> Tensor:
                there = _conditions(spec, varied)
                return torch.cat([there.normal(a), there.gram(mu)], -1)

            seed = torch.cat([b, -nu], -1)
            return [nu, *differentiate(products, inputs, [False, *needs[1:]], seed)[1:]]


def _shape(spec: Spec, right: Tensor, z: Tensor) -> tuple[Any, ...]:
    """Under vmap, r may have more batch axes than the problem."""
    return (*right.shape[:-1], *z.shape[-spec[0][1] :])


def _conditions(spec: Spec, inputs: Tensors) -> Conditions:
    right, u, increments, z, *rest = inputs
    shape = _shape(spec, right, z)
    system = build(spec, [z.expand(shape), *rest])
    return Conditions(system, u.expand(shape), increments.expand(right.shape))


CYCLES, ADJOINT = Cycles(), _Adjoint()
