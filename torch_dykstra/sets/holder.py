"""A module that holds a problem's tensors, and keeps them right under training tools."""

import copy
import math
from collections.abc import Callable, Collection, Iterator
from functools import partial
from itertools import count
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from ..model.problem import KINDS, Opaque
from ..runtime.backends import on_device
from ..runtime.private_torch import DYNAMO_LISTS_ATTRIBUTES, is_opaque
from .arguments import Values, as_tensor

SETTINGS = ("index", "ndim", "shape", "dim", "increasing", "log_input")
"""The attributes of built-ins that are plain values."""
_OTHER_ATTRIBUTES = (*SETTINGS, "set", "indices", "floor")
_BLANK = vars(nn.Module())
_CONTAINERS = [(name, type(each)) for name, each in _BLANK.items() if isinstance(each, Collection)]
"""The fields of a new module that must be its own. They are all empty."""
_LOADED = "_is_hf_initialized"
"""Transformers sets it on each tensor that it loads, and reads it before initialising a module."""


class TensorHolder(nn.Module):
    """A module whose tensor attributes are all parameters or buffers."""

    _tensors: ClassVar[dict[str, int]] = {}
    """A built-in's tensors, each with how many of the point's trailing axes it lacks."""
    # These are replaced and never changed, so that an instance needs none of its own.
    _given: dict[str, Any] = {}  # noqa: RUF012
    """The constructor's numbers, and the values of what was moved to the meta device."""
    _unknown: frozenset[str] = frozenset()
    """The tensors that left the meta device with no values."""
    _infinities: dict[str, Tensor] = {}  # noqa: RUF012
    """In a deep copy: the infinite entries, which weight averaging turns into NaN."""
    _displaced: dict[str, Any] = {}  # noqa: RUF012
    """What a tensor was, before one was assigned that may be a loader's `empty_like` of it."""
    _listed: frozenset[str] = frozenset()
    """The tensors that were there when a state dict was last taken, as a loader does first."""
    _suspect: frozenset[str] = frozenset()
    """Those that were displaced after that."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        """A control loop makes a set at each step, and `nn.Module` sets its fields one by one."""
        if arguments or keywords or self.call_super_init or torch.compiler.is_compiling():
            super().__init__(*arguments, **keywords)
            return
        state = self.__dict__
        state.update(_BLANK)
        for name, container in _CONTAINERS:
            state[name] = container()

    def __setattr__(self, name: str, value: Any) -> None:
        is_noted = name in self._given or name in self._infinities or name in self._displaced
        if is_noted or name in self._listed:
            self._note_assignment(name, value)
        is_plain_tensor = isinstance(value, Tensor) and not isinstance(value, nn.Parameter)
        is_ours = "_buffers" in self.__dict__ and not hasattr(type(self), name)
        if is_plain_tensor and is_ours and name not in self._parameters:
            if name in self.__dict__:
                del self.__dict__[name]
            self._buffers[name] = value
        else:
            super().__setattr__(name, value)

    def _note_assignment(self, name: str, value: Any) -> None:
        state = self.__dict__
        given = self._given
        is_listed = name in self._listed
        for notes in ("_given", "_infinities", "_displaced"):  # They describe what is replaced.
            if name in getattr(self, notes):
                state[notes] = {k: v for k, v in state[notes].items() if k != name}
        if is_listed or name in self._suspect:
            state["_listed"], state["_suspect"] = self._listed - {name}, self._suspect - {name}
        if (is_listed or name in given) and _may_be_empty_like(value, getattr(self, name, None)):
            former = given[name] if name in given else getattr(self, name).detach()
            state["_displaced"] = {**self._displaced, name: former}
            if is_listed:
                state["_suspect"] = self._suspect | {name}

    def _trust_assignments(self) -> None:
        """After a state dict is loaded, they have values."""
        if self._displaced:
            self._displaced = {}
            self._suspect = frozenset()

    def _put_back(self, name: str) -> None:
        """Fill a new tensor, since the one that was assigned may be the caller's."""
        former = self._displaced[name]
        assigned = getattr(self, name)
        fresh = torch.empty_like(assigned)
        if isinstance(assigned, nn.Parameter):
            fresh = nn.Parameter(fresh, assigned.requires_grad)
        self._listed -= {name}
        setattr(self, name, fresh)
        if not isinstance(former, Tensor):
            self._given = {**self._given, name: former}
        if isinstance(former, Tensor) and not former.is_meta:
            _overwrite(fresh, former)
        else:
            self._initialise(name, fresh)

    def __getattr__(self, name: str) -> Any:
        if name == _LOADED:  # What the checkpoint lacked is now uninitialised memory.
            for each in self._suspect:
                self._put_back(each)
        found: Any = super().__getattr__(name)
        if name in self._infinities and is_opaque(found):
            return self._with_infinities(name, found)
        if name in self._infinities or name == "parametrizations":
            self._restore_infinities()
        return found

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for name in self._tensors:
            if not hasattr(self, name):  # A pickle from before the argument existed.
                setattr(self, name, None)

    def _hold(self, name: str, value: Values, label: str) -> None:
        """For a constructor, which a control loop runs at every step. So it spares `setattr`."""
        tensor = as_tensor(value, label)
        if type(tensor) is Tensor and not hasattr(type(self), name):
            self._buffers[name] = tensor
        else:
            setattr(self, name, tensor)
        if not (tensor is value or torch.compiler.is_compiling()):
            self.__dict__["_given"] = {**self._given, name: value}

    def _hold_optional(self, name: str, value: Values | None, label: str) -> None:
        if value is None:
            self.__dict__[name] = None
        else:
            self._hold(name, value, label)

    def _held(self, name: str, z: Tensor) -> Any:
        """A tensor, or None, ready for use on the device of `z`."""
        # `getattr` finds a buffer only after a failed search, which shows in a small call.
        is_plain_buffer = name in self._buffers and not self._infinities
        tensor = self._buffers[name] if is_plain_buffer else getattr(self, name)
        if tensor is None:
            return None
        if self._unknown:
            self._check_known()
        if (tensor.is_cpu and z.is_cpu) or tensor.device == z.device:
            return tensor
        if tensor.is_meta:
            raise ValueError(self._never_given(name))
        return on_device(tensor, z.device)

    def _check_known(self) -> None:
        if self._unknown and not torch.compiler.is_compiling():
            for name, tensor in self._own_tensors().items():
                if name in self._unknown and tensor.numel() and _entries(tensor).isnan().all():
                    raise ValueError(self._never_given(name))
            self._unknown = frozenset()

    def _never_given(self, name: str) -> str:
        return (
            f"{type(self).__name__}'s {name} was made on the meta device, and its values were "
            "never given. Load a state dict, or copy them into it"
        )

    def _with_infinities(self, name: str, tensor: Tensor) -> Tensor:
        infinities = self._infinities[name].to(tensor)
        if infinities.shape != tensor.shape:
            return tensor
        return torch.where(tensor.isnan() & infinities.isinf(), infinities, tensor)

    def _own_tensors(self) -> dict[str, Tensor]:
        held = {**self._parameters, **self._buffers}
        parametrized: Any = self._modules.get("parametrizations") or {}
        for name, chain in parametrized.items():
            originals = {**chain._parameters, **chain._buffers}
            held |= {f"{name}.{key}": tensor for key, tensor in originals.items()}
        return {name: tensor for name, tensor in held.items() if tensor is not None}

    def _restore_infinities(self) -> None:
        if self._infinities and not torch.compiler.is_compiling():
            for name, tensor in self._own_tensors().items():
                if name in self._infinities and not is_opaque(tensor):
                    tensor.data.copy_(self._with_infinities(name, tensor.detach()))

    def named_modules(self, *arguments: Any, **keywords: Any) -> Iterator[Any]:
        # Whoever lists a parent's parameters or buffers, to copy them, comes through here.
        self._restore_infinities()
        return super().named_modules(*arguments, **keywords)

    def _save_to_state_dict(self, *arguments: Any) -> None:
        self._restore_infinities()
        super()._save_to_state_dict(*arguments)
        if _LOADED not in self.__dict__ and not torch.compiler.is_compiling():
            self._listed = frozenset((*self._parameters, *self._buffers))

    def _load_from_state_dict(self, *arguments: Any) -> None:
        super()._load_from_state_dict(*arguments)
        self._trust_assignments()
        if "_infinities" in self.__dict__:
            self._note_infinities()

    def _note_infinities(self) -> None:
        real = {name: t.detach() for name, t in self._own_tensors().items() if not t.is_meta}
        real = {name: t for name, t in real.items() if t.layout == torch.strided}
        self._infinities = {name: t.clone() for name, t in real.items() if t.isinf().any()}

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        self._restore_infinities()
        for name, held in self._buffers.items():
            # PyTorch's own deepcopy refuses compressed sparse tensors, and those with a graph.
            if held is not None and (held.is_sparse_csr or not held.is_leaf):
                memo.setdefault(id(held), held.detach().clone())
            # An average is written in place, which an expanded tensor cannot take.
            elif held is not None and not (
                held.is_sparse or held.requires_grad or all(held.stride())
            ):
                memo.setdefault(id(held), held.contiguous().clone())
            # Averaging truncates integers, and needs the copy and its source to share a dtype.
            if held is not None and name in self._tensors and not held.is_floating_point():
                self._buffers[name] = held.double()
        twin = memo[id(self)] = object.__new__(type(self))
        twin.__setstate__(copy.deepcopy(self.__dict__, memo))
        twin._note_infinities()
        return twin

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """`to_empty` comes through here, and must not leave arbitrary constraints behind."""
        before = {name: t.detach() for name, t in self._own_tensors().items()}
        super()._apply(partial(_in_float32_if_refused, fn), recurse)
        for name, new in self._own_tensors().items():
            old = before[name]
            if new.is_meta and not old.is_meta:
                self._given = {name: old, **self._given}
            elif old.is_meta and not new.is_meta:
                self._initialise(name, new)
            elif not new.is_meta and _entries(new).data_ptr() != _entries(old).data_ptr():
                _overwrite(new, old)
        return self

    def _initialise(self, name: str, tensor: Tensor) -> None:
        if name in self._given:
            given = self._given[name]
            _overwrite(tensor, given if isinstance(given, Tensor) else as_tensor(given, name))
            return
        if name in self._tensors and not tensor.is_floating_point():
            tensor = self._buffers[name] = tensor.double()  # No integer can mark it as unknown.
        if tensor.is_floating_point():
            _entries(tensor).fill_(math.nan)
            self._unknown = self._unknown | {name}

    def reset_parameters(self) -> None:
        """Go back to the numbers that the constructor was given. A given tensor stays as it is."""
        for name, former in self._displaced.items():
            if not isinstance(former, Tensor):
                self._put_back(name)
        for name, tensor in self._own_tensors().items():
            if name in self._given:
                self._initialise(name, tensor)

    def extra_repr(self) -> str:
        held = {**self._parameters, **self._buffers}
        return ", ".join(f"{name}={_brief(t)}" for name, t in held.items() if t is not None)

    def map_tensors(self, change: Callable[[Tensor], Tensor]) -> Self:
        """A copy that holds `change(t)` in place of each tensor `t`."""
        if torch.compiler.is_dynamo_compiling() and not DYNAMO_LISTS_ATTRIBUTES:
            return self._mapped_by_name(change)
        return _map_tensors(self, change)

    def _mapped_by_name(self, change: Callable[[Tensor], Tensor]) -> Self:
        """The same for a built-in, from the attributes that built-ins are known to have."""
        twin = object.__new__(self._class())
        super(TensorHolder, twin).__init__()
        for name in (*self._tensors, *_OTHER_ATTRIBUTES):
            if not hasattr(self, name):
                continue
            value = getattr(self, name)
            if isinstance(value, TensorHolder):
                value = value._mapped_by_name(change)
            setattr(twin, name, change(value) if isinstance(value, Tensor) else value)
        return twin

    def _class(self) -> Any:
        return parametrize.type_before_parametrizations(self)

    def _as_users(self, z: Tensor) -> Opaque:
        """The module as it is now, as a name and its tensors."""
        tensors: list[Tensor] = []
        self._restore_infinities()
        self._check_known()

        def take(tensor: Tensor) -> Tensor:
            if tensor.is_meta and not z.is_meta:
                raise ValueError(self._never_given("tensor"))
            tensors.append(on_device(tensor, z.device))
            return _PLACEHOLDER

        name = _Name(f"{self._class().__name__} {next(_SERIALS)}")
        name.template = KINDS[str(name)] = _Template(self.map_tensors(take))
        return Opaque(tuple(tensors), name, None)


def _may_be_empty_like(new: Any, old: Any) -> bool:
    return (
        isinstance(new, Tensor)
        and isinstance(old, Tensor)
        and (type(new), new.shape, new.dtype) == (type(old), old.shape, old.dtype)
        and new is not old
        and (isinstance(new, nn.Parameter) or not new.requires_grad)
        and not hasattr(new, _LOADED)
    )


def _entries(tensor: Tensor) -> Tensor:
    """Those that are stored, with no graph."""
    tensor = tensor.detach()
    if tensor.layout == torch.strided:
        return tensor
    return tensor._values() if tensor.is_sparse else tensor.values()


@torch.no_grad()
def _overwrite(tensor: Tensor, values: Tensor) -> None:
    (tensor.data if tensor.layout == torch.strided else tensor).copy_(values.to(tensor))


def _in_float32_if_refused(convert: Callable[[Tensor], Tensor], tensor: Tensor) -> Tensor:
    """Python numbers are held in float64, which Apple's MPS refuses."""
    try:
        return convert(tensor)
    except TypeError:
        if tensor.dtype != torch.float64:
            raise
        return convert(tensor.float())


_SERIALS = count()
_PLACEHOLDER = torch.empty(0, device="cpu")


class _Template:
    """A user's module without its tensors."""

    def __init__(self, module: TensorHolder) -> None:
        self.module = module

    def _rebuilt(self, tensors: tuple[Tensor, ...]) -> TensorHolder:
        supply = iter(tensors)
        return self.module.map_tensors(lambda _: next(supply))


class _Name(str):
    """It keeps its template alive."""

    template: _Template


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
