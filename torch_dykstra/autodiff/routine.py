"""Makes an opaque numerical routine behave like a built-in differentiable operator.

A routine says how to compute its outputs and how to pull gradients back. From those two this
module derives forward-mode derivatives, a vmap rule and a `torch.library` operator for
`torch.compile` and `torch.export`. Plain eager calls skip all of that, since the dispatcher
costs more than a small projection.
"""

import ast
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, ClassVar, TypeAlias

import torch
from torch import Tensor
from torch.autograd import forward_ad

from ..runtime.private_torch import below_autograd, forward_mode_levels, is_traced, is_transformed

Spec: TypeAlias = tuple[Any, ...]
"""A routine's settings: nested tuples of numbers, strings and None, so that it can be saved."""
Tensors: TypeAlias = Sequence[Tensor]
Gradients: TypeAlias = Sequence[Tensor | None]

LIBRARY = torch.library.Library("torch_dykstra", "DEF")


class Routine:
    """A computation that treats each sample alone, and that tracers must not look into.

    Its outputs are contiguous, share no memory with its inputs, and begin with the batch axes.
    Those of a floating dtype are differentiable.
    """

    name: ClassVar[str]

    def compute(self, spec: Spec, inputs: Tensors) -> Tensors:
        raise NotImplementedError

    def allocate(self, spec: Spec, inputs: Tensors) -> Tensors:
        """Empty tensors shaped like the outputs."""
        raise NotImplementedError

    def ranks(self, spec: Spec, inputs: Tensors) -> Sequence[int | None]:
        """How many axes each input would have if it were per sample; None if unknown.

        Under vmap, `inputs` are stand-ins that have the right shapes and no values. The first
        input always has every batch axis.
        """
        raise NotImplementedError

    def keep(self, spec: Spec, inputs: Tensors, outputs: Tensors, needs: Sequence[bool]) -> Tensors:
        """The tensors that `pull_back` will need."""
        return (*inputs, *outputs)

    def pull_back(
        self, spec: Spec, kept: Tensors, gradients: Gradients, needs: Sequence[bool]
    ) -> Gradients:
        """Input gradients from output gradients (None means zero), in differentiable operations.

        A gradient may have the shape that its input was broadcast to.
        """
        raise NotImplementedError

    def __init__(self) -> None:
        qualified = f"torch_dykstra::{self.name}"
        # Whether a call reads values on the host depends on its route, which a tracer cannot know.
        schema = f"{self.name}(str spec, Tensor[] inputs) -> Tensor[]"
        LIBRARY.define(schema, tags=[torch.Tag.cudagraph_unsafe])
        LIBRARY.impl(self.name, self._run_traced, "CompositeExplicitAutograd")
        LIBRARY.impl(self.name, self._differentiate_traced, "Autograd")
        LIBRARY.impl(self.name, self._differentiate_traced, "FuncTorchDynamicLayerFrontMode")
        torch.library.register_fake(
            qualified,
            lambda text, inputs: list(self.allocate(parse_spec(text), inputs)),
            lib=LIBRARY,
        )
        self._operator = getattr(torch.ops.torch_dykstra, self.name).default

    def __call__(self, spec: Spec, inputs: Tensors) -> Tensors:
        if is_traced(inputs[0]):
            return self._operator(repr(spec), list(inputs))
        if is_transformed():
            return _Transformed.apply(self, spec, *inputs)
        if torch.is_grad_enabled() and any([tensor.requires_grad for tensor in inputs]):  # noqa: C419
            return _Eager.apply(self, spec, *inputs)
        return self.compute(spec, inputs)

    def _run_traced(self, text: str, inputs: Tensors) -> list[Tensor]:
        with torch.no_grad():
            return list(self.compute(parse_spec(text), inputs))

    def _differentiate_traced(self, text: str, inputs: Tensors) -> list[Tensor]:
        return list(_Transformed.apply(self, parse_spec(text), *inputs))


@lru_cache(maxsize=256)
def parse_spec(text: str) -> Spec:
    return ast.literal_eval(text)


def _remember(ctx: Any, routine: Routine, spec: Spec, kept: Tensors) -> None:
    ctx.routine, ctx.spec = routine, spec
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(*kept)


def _backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
    needs = ctx.needs_input_grad[2:]
    return None, None, *ctx.routine.pull_back(ctx.spec, ctx.saved_tensors, gradients, needs)


class _Eager(torch.autograd.Function):
    """Ordinary reverse mode, in the cheapest form that a `Function` can take."""

    @staticmethod
    def forward(ctx: Any, routine: Routine, spec: Spec, *inputs: Tensor) -> tuple[Tensor, ...]:
        outputs = tuple(routine.compute(spec, inputs))
        _remember(ctx, routine, spec, routine.keep(spec, inputs, outputs, ctx.needs_input_grad[2:]))
        return outputs

    backward = staticmethod(_backward)


class _Transformed(torch.autograd.Function):
    """The same, under `torch.func`, forward mode and tracing."""

    @staticmethod
    def forward(routine: Routine, spec: Spec, *inputs: Tensor) -> tuple[Tensor, ...]:
        with below_autograd():
            return tuple(routine._operator(repr(spec), list(inputs)))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        routine, spec, *tensors = inputs
        kept = routine.keep(spec, tensors, output, [True] * len(tensors))
        _remember(ctx, routine, spec, kept)
        ctx.save_for_forward(*kept)
        ctx.outputs = [(out.shape, out.dtype, out.device) for out in output]

    backward = staticmethod(_backward)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        """The backward pass is linear, so its own backward pass is the forward derivative."""
        _refuse_nested_forward_mode()
        given = {i: tangent for i, tangent in enumerate(tangents[2:]) if tangent is not None}
        needs = [i in given for i in range(len(tangents) - 2)]
        kept = [forward_ad.unpack_dual(tensor).primal for tensor in ctx.saved_tensors]
        zeros = {
            i: torch.zeros(shape, dtype=dtype, device=device)
            for i, (shape, dtype, device) in enumerate(ctx.outputs)
            if dtype.is_floating_point
        }

        def pairing(seeds: dict[int, Tensor]) -> Tensor:
            gradients = [seeds.get(i) for i in range(len(ctx.outputs))]
            pulled = ctx.routine.pull_back(ctx.spec, kept, gradients, needs)
            terms = [(pulled[i] * given[i]).sum() for i in given if pulled[i] is not None]
            return sum(terms, zeros[0].sum())

        pushed = torch.func.grad(pairing)(zeros)
        return tuple(pushed.get(i) for i in range(len(ctx.outputs)))

    @staticmethod
    def vmap(
        info: Any, in_dims: tuple[int | None, ...], routine: Routine, spec: Spec, *inputs: Tensor
    ) -> tuple[tuple[Tensor, ...], int]:
        """The mapped axis becomes one more batch axis."""
        mapped = [dim is not None for dim in in_dims[2:]]
        moved = [
            t if d is None else t.movedim(d, 0) for t, d in zip(inputs, in_dims[2:], strict=True)
        ]
        stand_ins = [
            t.new_empty(t.shape[1:], device="meta") if m else t
            for t, m in zip(moved, mapped, strict=True)
        ]
        ranks = routine.ranks(spec, stand_ins)
        if any(m and rank is None for m, rank in zip(mapped, ranks, strict=True)):
            slices = [
                routine(spec, [t[i] if m else t for t, m in zip(moved, mapped, strict=True)])
                for i in range(info.batch_size)
            ]
            return tuple(torch.stack(parts) for parts in zip(*slices, strict=True)), 0
        folded = [
            t[(slice(None),) + (None,) * (rank + 1 - t.ndim)] if m and rank is not None else t
            for t, m, rank in zip(moved, mapped, ranks, strict=True)
        ]
        if not mapped[0]:
            folded[0] = folded[0].expand(info.batch_size, *folded[0].shape)
        return tuple(routine(spec, folded)), 0


def _refuse_nested_forward_mode() -> None:
    # PyTorch runs a Function's jvp with forward mode off, so an outer level would see zeros.
    if forward_mode_levels() > 1:
        raise NotImplementedError(
            "forward mode over forward mode cannot pass through a projection; "
            "use torch.func.hessian, or jacrev for one of the two levels"
        )
