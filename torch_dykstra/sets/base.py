"""What every set has in common."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from .. import polyhedron
from ..polyhedron import Polyhedron, Share


class TensorHolder(nn.Module):
    """A module whose tensor attributes are all parameters or buffers."""

    def __setattr__(self, name: str, value: Any) -> None:
        is_plain_tensor = isinstance(value, Tensor) and not isinstance(value, nn.Parameter)
        if is_plain_tensor and "_buffers" in self.__dict__ and name not in self._parameters:
            self.__dict__.pop(name, None)
            self._buffers[name] = value
        else:
            super().__setattr__(name, value)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # PyTorch's own deepcopy refuses compressed sparse tensors, and those that have a graph.
        for held in self._buffers.values():
            if held is not None and (held.is_sparse_csr or not held.is_leaf):
                memo.setdefault(id(held), held.detach().clone())
        twin = memo[id(self)] = object.__new__(type(self))
        twin.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        return twin

    def extra_repr(self) -> str:
        held = {**self._parameters, **self._buffers}
        return ", ".join(f"{name}={_brief(t)}" for name, t in held.items() if t is not None)

    def map_tensors(self, change: Callable[[Tensor], Tensor]) -> Self:
        """A copy that holds `change(t)` in place of each tensor `t`."""
        return _map_tensors(self, change)


def _map_tensors(module: Any, change: Callable[[Tensor], Tensor]) -> Any:
    twin = object.__new__(type(module))
    state = twin.__dict__
    state.update(module.__dict__)
    for kind in ("_parameters", "_buffers"):
        state[kind] = {name: t if t is None else change(t) for name, t in state[kind].items()}
    state["_modules"] = {
        name: child if child is None else _map_tensors(child, change)
        for name, child in state["_modules"].items()
    }
    return twin


def _brief(tensor: Tensor) -> str:
    if tensor.ndim == 0 and not tensor.is_meta:
        text = f"{tensor.item():g}"
    else:
        text = f"{'tensor' if tensor.layout == torch.strided else 'sparse'}{list(tensor.shape)}"
    return f"{text} (learned)" if isinstance(tensor, nn.Parameter) else text


class ConvexSet(TensorHolder):
    """A closed convex set. To write your own, subclass this and define `project`.

    Set `ndim` if the set acts on more than the last axis. Tensors assigned as attributes become
    buffers, or parameters if they are `nn.Parameter`s, and get gradients.
    """

    ndim: int = 1
    _form: ClassVar[Callable[..., Polyhedron]]
    """The built-in `_polyhedron`, which a subclass's `super().project` still needs."""

    def __init_subclass__(cls, **keywords: Any) -> None:
        """A subclass of a built-in set that has its own `project` is a different set."""
        super().__init_subclass__(**keywords)
        own = vars(cls)
        if "_polyhedron" in own:
            cls._form = own["_polyhedron"]
        elif "project" in own and cls._polyhedron is not ConvexSet._polyhedron:
            for name in {"violation", "_polyhedron", "_dual_shape", "_multipliers"} - set(own):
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

    def _polyhedron(self, z: Tensor) -> Polyhedron | None:
        """The set as bounds, rate limits and rows on the device of `z`, if it has that form."""
        return None

    def _dual(self, share: Share) -> Tensor:
        """The set's entry in `Result.duals`, from its share of a merged polyhedron's."""
        return share.limits

    def _dual_shape(self, z: Tensor) -> Sequence[int]:
        return z.shape

    def _multipliers(self, dual: Tensor) -> list[Tensor]:
        """The multipliers of each block of the set's polyhedron, from its dual."""
        return []


class PolyhedralSet(ConvexSet):
    """A set that is projected on through its polyhedron."""

    def project(self, z: Tensor) -> Tensor:
        self._check(z)
        form = self._form(z)
        work = z if z.dtype == torch.float64 else z.float()
        tol = 1e-9 if z.dtype == torch.float64 else 1e-5
        return polyhedron.project(work, form, self._span(z), tol, 10_000).x.to(z.dtype)


def on_device(tensor: Tensor, z: Tensor) -> Tensor:
    return tensor if tensor.device == z.device else tensor.to(z.device)


def worst(excess: Tensor, axes: int) -> Tensor:
    """The largest entry over the trailing `axes`, and at least zero."""
    if axes == 0:
        return excess.clamp(min=0)
    return nn.functional.pad(excess.flatten(-axes), (0, 1)).amax(-1)
