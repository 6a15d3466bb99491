"""What every set has in common."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor, nn

from ..linalg.calculus import linearize
from ..model.problem import KINDS, Constraint, Objective, Opaque, Problem
from . import probing
from .arguments import check_fits
from .holder import TensorHolder
from .user_written import checked_projection, is_differentiable

_GEOMETRY = {"violation", "_jacobian", "_extent", "_enclosure", "_margin", "_inward"}


class NormLimit(NamedTuple):
    """`‖w - center‖ ≤ radius` on the last axis or, with no radius, `‖w[1:]‖ ≤ slope · w[0]`."""

    order: int
    radius: Tensor | None = None
    center: Tensor | None = None
    slope: Tensor | None = None


class ConvexSet(TensorHolder):
    """A closed convex set. To write your own, subclass this and define `project`.

    Set `ndim` if the set acts on more than the last axis. Tensors assigned as attributes become
    buffers, or parameters if they are `nn.Parameter`s, and get gradients.
    """

    ndim: int = 1
    _has_row_duals: ClassVar[bool] = False
    """Whether its entry in `Result.duals` is a multiplier per row, and not an increment."""
    _symmetric: ClassVar[bool] = False
    """Whether its points are symmetric matrices. Its interior is then taken among those."""
    _is_cone: ClassVar[bool] = False
    _built_in: ClassVar[Any] = None
    """The library's class whose geometry the set has. None for a user's own."""

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if cls.__module__.startswith(__package__):
            KINDS[cls.__name__] = cls._built_in = cls
        elif "project" in vars(cls) and cls._built_in is not None:
            # A subclass of a built-in set that has its own `project` is a different set.
            cls._built_in, cls._has_row_duals, cls._symmetric = None, False, False
            for name in _GEOMETRY - set(vars(cls)):
                setattr(cls, name, getattr(ConvexSet, name))

    def project(self, z: Tensor) -> Tensor:
        """The nearest point of this set, for any leading axes, in differentiable operations."""
        raise NotImplementedError(f"{type(self).__name__} must define project(self, z)")

    def forward(self, z: Tensor) -> Tensor:
        return self.project(z)

    def violation(self, x: Tensor) -> Tensor:
        """The distance from `x` to the worst single constraint, per sample."""
        return torch.linalg.vector_norm((x - self.project(x)).flatten(-self._span(x)), dim=-1)

    def _span(self, z: Tensor) -> int:
        """How many trailing axes of `z` the set acts on."""
        return max(self.ndim, 1)

    def _check(self, z: Tensor) -> None:
        """Raise `ValueError` unless the set's shapes fit `z`."""
        for name, lacks in self._tensors.items():
            tensor = getattr(self, name)
            if tensor is not None and tensor.ndim:
                label = f"{self._class().__name__}'s {name}"
                check_fits(tensor, z.shape[: z.ndim - lacks], label, z)

    def _user_written(self) -> list[object]:
        """The sets within this one that no graph can hold."""
        return [] if self._built_in else [self]

    def _lowered(self, z: Tensor) -> Sequence[Constraint]:
        """The set as constraints `L x + b ∈ C` on the device of `z`, once it is seen to fit."""
        if self._span(z) > z.ndim:
            raise ValueError(
                f"{self._class().__name__} acts on the last {self._span(z)} axes of z, "
                f"but z has shape {tuple(z.shape)}"
            )
        self._check(z)
        return self._constraints(z) if self._built_in else [Constraint(self._as_users(z))]

    def _constraints(self, z: Tensor) -> Sequence[Constraint]:
        """By default a set is its own `C`, rebuilt from `_tensors` wherever it is needed."""
        tensors = tuple([self._held(name, z) for name in self._tensors])
        return [Constraint(Opaque(tensors, self._built_in.__name__, tuple(self._tensors.values())))]

    @classmethod
    def _rebuilt(cls, tensors: Sequence[Tensor | None]) -> Self:
        twin = object.__new__(cls)
        twin.__dict__.update(zip(cls._tensors, tensors, strict=True))
        return twin

    # The geometry of a set that is its own `C`. The defaults serve any set.

    def _projection(self, w: Tensor) -> Tensor:
        return self.project(w) if self._built_in else checked_projection(self, w)

    def _is_differentiable(self, w: Tensor) -> bool:
        return self._built_in is not None or is_differentiable(self, w)

    def _jacobian(self, w: Tensor) -> Callable[[Tensor], Tensor]:
        """The product with the Jacobian of `project`. The vectors may have more leading axes."""
        products: dict[torch.Size, Any] = {}

        def product(vectors: Tensor) -> Tensor:
            if vectors.shape not in products:
                products[vectors.shape] = linearize(self._projection, w.expand_as(vectors))
            return products[vectors.shape](vectors)[0]

        return product

    def _norm_limit(self) -> NormLimit | None:
        """The set in the terms of a conic solver, if it is a ball or a cone."""
        return None

    def _extent(self, like: Tensor) -> Tensor:
        """The size of the set's own terms, beside those of the point."""
        return torch.zeros_like(like)

    def _enclosure(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        """Bounds on the set's points within these bounds. They cross if there are none."""
        return lower, upper

    def _margin(self, w: Tensor, reach: Tensor | None) -> Tensor:
        """A lower bound on a concave function, of slope at most 1, that is ≥ 0 only in the set.

        It broadcasts to `w`. `reach` is about the margin that is hoped for, if any is.
        """
        return probing.margin(self._projection, self._span(w), w, reach)

    def _inward(self, w: Tensor, reach: Tensor) -> Tensor:
        """A move of up to about `reach`, a little of which leads from `w` into the interior."""
        return probing.inward(self._projection, self._span(w), w, reach)


class CompositeSet(ConvexSet):
    """A set that is made of simpler constraints, and is projected on through them."""

    _solve: ClassVar[Callable[[Problem], Tensor]]
    """Given by `calls/running.py`, since a set imports no solver."""

    def project(self, z: Tensor) -> Tensor:
        self._check(z)
        work = z if z.dtype == torch.float64 else z.float()
        problem = Problem(Objective(work), self._constraints(work), self._span(z))
        return CompositeSet._solve(problem).to(z.dtype)


def worst(excess: Tensor, axes: int) -> Tensor:
    """The largest entry over the trailing `axes`, and at least zero."""
    if axes == 0:
        return excess.clamp(min=0)
    return nn.functional.pad(excess.flatten(-axes), (0, 1)).amax(-1)


def check_set(given: object, name: str) -> None:
    if not isinstance(given, ConvexSet):
        hint = "; unpack it with *" if isinstance(given, (list, tuple)) else ""
        raise TypeError(
            f"{name} must be a ConvexSet, such as Box(0, 1), but got {type(given).__name__}{hint}"
        )
