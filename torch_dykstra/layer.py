"""The layer and its functional forms."""

from dataclasses import asdict
from typing import Any, Unpack

import torch
from torch import Tensor, nn

from .calls import running
from .calls.call import Call, check_divergence, check_sets
from .calls.shortcut import Shortcut
from .divergences import Divergence
from .options import DEFAULTS, Keywords, Options, parse
from .result import Result
from .sets.base import ConvexSet
from .sets.holder import TensorHolder


class DykstraProjection(nn.Module):
    """Moves each sample to the nearest point that lies in every set.

    >>> layer = DykstraProjection(Box(-1.0, 1.0), Halfspaces(A, b))
    >>> x = layer(z)
    >>> x = layer(z, RateLimit(0.2, previous=u))  # more sets, for this call only

    `x` has the shape, dtype and device of `z`. It is differentiable in `z` and in every tensor
    of every set. The options are those of `solve`, but a failure raises by default.
    """

    divergence: Divergence | None

    def __init__(self, *sets: ConvexSet, **options: Unpack[Keywords]) -> None:
        super().__init__()
        check_sets(sets)
        self.sets = nn.ModuleList(sets)
        self.divergence, self.options = _read(options)
        self._shortcut = Shortcut()

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value for name, value in super().__getstate__().items() if name != "_shortcut"
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({**state, "_shortcut": Shortcut()})

    def forward(self, z: Tensor, *more: ConvexSet) -> Tensor:
        if not torch.compiler.is_compiling():
            held = self._modules["sets"]._modules.values()  # type: ignore[union-attr]
            x = self._shortcut.point(z, (*held, *more), self.divergence, self.options)
            if x is not None:
                return x
        return running.point(
            Call.checked(z, self._with(more), self.divergence), self.options, z.dtype
        )

    def solve(
        self,
        z: Tensor,
        *more: ConvexSet,
        warm_start: Result | None = None,
        history: bool = False,
        **options: Unpack[Keywords],
    ) -> Result:
        """The projection with its diagnosis. `options` replace the layer's, for this call."""
        divergence, chosen = self.divergence, self.options
        if options:
            divergence, chosen = _read({**asdict(chosen), "divergence": divergence, **options})
        call = Call.checked(z, self._with(more), divergence)
        return running.diagnosis(call, chosen, z.dtype, warm_start, history)

    def reset_parameters(self) -> None:
        """Give the sets back the numbers that they were made with, as after `to_empty`."""
        for module in self.modules():
            if isinstance(module, TensorHolder):
                module.reset_parameters()

    def _with(self, more: tuple[ConvexSet, ...]) -> tuple[Any, ...]:
        check_sets(more)
        return (*self.sets._modules.values(), *more)

    def extra_repr(self) -> str:
        chosen = asdict(self.options).items()
        return ", ".join(f"{name}={value!r}" for name, value in chosen if value != DEFAULTS[name])


def project(z: Tensor, *sets: ConvexSet, **options: Unpack[Keywords]) -> Tensor:
    """The nearest point to each sample of `z` that lies in every set.

    The options are those of `solve`, but a failure raises `ProjectionError` by default.
    """
    check_sets(sets)
    divergence, chosen = _read(options)
    return running.point(Call.checked(z, sets, divergence), chosen, z.dtype)


def solve(
    z: Tensor,
    *sets: ConvexSet,
    warm_start: Result | None = None,
    history: bool = False,
    **options: Unpack[Keywords],
) -> Result:
    """Project, and return the point with its status, duals and error bound.

    Args:
        warm_start: An earlier `Result` for the same shapes. It changes the time, not the answer.
        history: Whether to record every cycle.
        method: "auto", "dykstra", "fast_forward", "hybrid", "accelerated", "parallel" or "map".
        stop: "increments" or "distance", the two rules of Birgin and Raydan.
        tol: Relative to each constraint's own terms. 1e-9 in float64, else 1e-5.
        max_cycles: The budget, 10,000 by default.
        beta: The step size on the increments, for "dykstra".
        order: The order in which a cycle visits the sets, as their indices.
        divergence: What "nearest" means: `Euclidean`, `KL`, `Mahalanobis` or your own.
        gradient: "exact", "unrolled" or "surrogate".
        on_failure: "ignore" (the default here), "warn" or "raise".
    """
    check_sets(sets)
    divergence, chosen = _read(options)
    return running.diagnosis(
        Call.checked(z, sets, divergence), chosen, z.dtype, warm_start, history
    )


def _read(keywords: Any) -> tuple[Divergence | None, Options]:
    divergence = keywords.pop("divergence", None)
    check_divergence(divergence)
    return divergence, parse(keywords)
