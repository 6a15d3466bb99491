"""One call's point and sets, checked."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .divergences import Divergence, Euclidean
from .polyhedron import Polyhedron
from .sets.base import ConvexSet

_WORKING_DTYPES = (torch.float32, torch.float64)


class Problem(NamedTuple):
    z: Tensor
    """In float32 or float64."""
    sets: tuple[ConvexSet, ...]
    divergence: Divergence | None
    axes: int
    """How many trailing axes make one sample."""

    @staticmethod
    def checked(z: Tensor, sets: tuple[ConvexSet, ...], divergence: Divergence | None) -> "Problem":
        if not isinstance(z, Tensor):
            raise TypeError(f"z must be a tensor, but got {type(z).__name__}; try torch.as_tensor")
        if z.dtype not in _WORKING_DTYPES:
            if not z.is_floating_point():
                raise TypeError(f"z must have a floating-point dtype, but has {z.dtype}")
            z = z.float()
        if z.layout != torch.strided:
            raise TypeError(f"z must be a dense tensor, but has layout {z.layout}")
        axes = 1
        if z.ndim == 0:
            raise ValueError("z must have at least one axis, but has shape (); try z[None]")
        for each in sets:
            span = each._span(z)
            if span > z.ndim:
                raise ValueError(
                    f"{type(each).__name__} acts on the last {span} axes of z, "
                    f"but z has shape {tuple(z.shape)}"
                )
            each._check(z)
            axes = max(axes, span)
        if divergence is not None:
            divergence._check(z)
        return Problem(z, sets, divergence, axes)

    def polyhedra(self) -> list[Polyhedron] | None:
        """Each set as a polyhedron, if the problem is a Euclidean projection onto one."""
        if self.divergence is not None and type(self.divergence) is not Euclidean:
            return None
        parts = []
        for each in self.sets:
            part = each._polyhedron(self.z)
            if part is None:
                return None
            parts.append(part)
        return parts

    def weights(self) -> Tensor | None:
        return self.divergence.weights if isinstance(self.divergence, Euclidean) else None

    def snapshot(self) -> "Problem":
        """A copy that later changes to the caller's tensors cannot reach."""
        sets = tuple([each.map_tensors(_copy) for each in self.sets])
        divergence = None if self.divergence is None else self.divergence.map_tensors(_copy)
        return Problem(_copy(self.z), sets, divergence, self.axes)


def _copy(tensor: Tensor) -> Tensor:
    tensor = tensor.detach()
    if tensor.layout == torch.strided and 0 in tensor.stride():
        # An expanded tensor stays expanded, since in full it may not fit in memory.
        core = tensor[tuple([slice(None) if step else slice(1) for step in tensor.stride()])]
        return core.clone().expand(tensor.shape)
    return tensor.clone()


def check_sets(sets: Sequence[object]) -> None:
    for index, each in enumerate(sets):
        if not isinstance(each, ConvexSet):
            hint = "; unpack it with *" if isinstance(each, (list, tuple)) else ""
            raise TypeError(
                f"set {index} must be a ConvexSet, such as Box(0, 1), "
                f"but got {type(each).__name__}{hint}"
            )


def check_divergence(divergence: object) -> None:
    if divergence is not None and not isinstance(divergence, Divergence):
        raise TypeError(
            f"divergence must be Euclidean(), KL() or another Divergence, but got {divergence!r}"
        )
