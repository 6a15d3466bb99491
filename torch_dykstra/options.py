"""The solver's options, checked once."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, TypedDict, get_args

import torch

from .runtime.private_torch import specialised

if TYPE_CHECKING:
    from .divergences import Divergence

Method: TypeAlias = Literal[
    "auto", "dykstra", "fast_forward", "hybrid", "accelerated", "parallel", "map"
]
Stop: TypeAlias = Literal["increments", "distance"]
Gradient: TypeAlias = Literal["exact", "unrolled", "surrogate"]
OnFailure: TypeAlias = Literal["raise", "warn", "ignore"]

_CHOICES = {
    "method": get_args(Method),
    "stop": get_args(Stop),
    "gradient": get_args(Gradient),
    "on_failure": get_args(OnFailure),
}
# The methods that an option is limited to.
_SCOPES = {
    "beta": ("dykstra",),
    "order": ("dykstra", "fast_forward", "hybrid", "map"),
    "stop": ("auto", "dykstra", "fast_forward", "hybrid", "accelerated", "parallel"),
}


class Keywords(TypedDict, total=False):
    """The options as keyword arguments, for type checkers and editors."""

    method: Method
    stop: Stop
    tol: float | None
    max_cycles: int
    beta: float
    order: Sequence[int] | None
    divergence: "Divergence | None"
    gradient: Gradient
    on_failure: OnFailure


@dataclass(frozen=True)
class Options:
    """Every option but the divergence, which is a module and may hold tensors."""

    method: str = "auto"
    stop: str = "increments"
    tol: float | None = None
    max_cycles: int = 10_000
    beta: float = 1.0
    order: tuple[int, ...] | None = None
    gradient: str = "exact"
    on_failure: str | None = None
    """None leaves it to the caller: "raise" where only x comes back, "ignore" in `solve`."""

    def values(self) -> tuple[Any, ...]:
        """The fields in order, as plain values."""
        numbers = specialised((self.tol, self.max_cycles, self.beta))
        return (self.method, self.stop, *numbers, self.order, self.gradient, self.on_failure)

    def wants_cycles(self, history: bool) -> bool:
        """Only Dykstra's loop has cycles to record, to unroll or to run out."""
        return history or self.method != "auto" or self.tol == 0 or self.gradient == "unrolled"

    def tolerance(self, dtype: torch.dtype) -> float:
        if self.tol is not None:
            return self.tol
        return 1e-9 if dtype == torch.float64 else 1e-5

    def check_order(self, count: int) -> None:
        if self.order is not None and set(self.order) != set(range(count)):
            raise ValueError(
                f"order must name each of the {count} sets, 0 to {count - 1}, at least once, "
                f"and nothing else, but got {list(self.order)}"
            )


DEFAULTS = {field.name: field.default for field in fields(Options)}
_PLAIN = Options()


def parse(keywords: dict[str, Any]) -> Options:
    """Check the options that a user gave."""
    if not keywords:
        return _PLAIN
    given = {name: _checked(name, value) for name, value in keywords.items()}
    method = given.get("method", "auto")
    for name, methods in _SCOPES.items():
        if method not in methods and given.get(name, DEFAULTS[name]) != DEFAULTS[name]:
            raise ValueError(
                f"{name}={given[name]!r} does not apply to method={method!r}; "
                f"it needs one of the methods {methods}"
            )
    return Options(**given)


def _checked(name: str, value: Any) -> Any:
    if name in ("warm_start", "history"):
        raise TypeError(f"{name} belongs to one call: pass it to solve() or layer.solve()")
    if name not in DEFAULTS:
        raise TypeError(f"unknown option {name!r}; the options are {(*DEFAULTS, 'divergence')}")
    if value is None and DEFAULTS[name] is None:
        return None
    if name in _CHOICES:
        if not isinstance(value, str) or value not in _CHOICES[name]:
            raise ValueError(f"{name} must be one of {_CHOICES[name]}, but got {value!r}")
        return value
    if name == "order":
        return _indices(value)
    if name == "max_cycles":
        return checked_count(name, value)
    return _number(name, value)


def _indices(value: Any) -> tuple[int, ...]:
    entries = value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(entries, Sequence) or not all(isinstance(i, Integral) for i in entries):
        raise TypeError(f"order must be a sequence of set indices, but got {value!r}")
    return tuple(int(index) for index in entries)


def checked_count(name: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, but got {value!r}")
    if int(value) < 1:
        raise ValueError(f"{name} must be at least 1, but got {value}")
    return min(int(value), 2**62)


def _number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, but got {value!r}")
    number = float(value)
    if name == "beta" and not 0 < number < math.inf:
        raise ValueError(f"beta must be finite and above 0 (0 is method='map'), but got {value}")
    if not 0 <= number < math.inf:
        raise ValueError(f"{name} must be finite and at least 0, but got {value}")
    return number
