"""A device that is not the CPU, for a machine that has none, which counts what is asked of it.

Its tensors hold real values. As on a GPU they refuse to mix with the CPU's, and have no `.numpy()`.
"""

from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only

from torch_dykstra.runtime import backends
from torch_dykstra.runtime import private_torch as internals

DEVICE = torch.device("lazy")
aten: Any = torch.ops.aten
COPIES = (aten._to_copy, aten.copy_)
READS = (aten._local_scalar_dense, aten.nonzero, aten.masked_select, aten.equal, aten._unique2)
ALLOCATIONS = (aten.empty, aten.new_empty, aten.empty_like, aten.empty_strided, aten._unsafe_view)


class OnDevice(Tensor):
    values: Any

    def __new__(cls, values: Tensor) -> "OnDevice":
        layout = values.shape, values.stride(), values.storage_offset()
        tensor: Any = Tensor._make_wrapper_subclass(cls, *layout, dtype=values.dtype, device=DEVICE)
        tensor.values = values
        return tensor

    def tolist(self) -> Any:
        return self.cpu().tolist()

    __torch_function__: Any = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(  # type: ignore[override]
        cls, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        return StandIn().__torch_dispatch__(function, types, args, kwargs)


class StandIn(TorchDispatchMode):
    """It runs the device's operators. `counts` has the launches, copies each way, and waits."""

    def __init__(self) -> None:
        super().__init__()
        self.counts: Counter[str] = Counter()

    def __torch_dispatch__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        tensors = [t for t in tree_leaves((args, kwargs)) if isinstance(t, Tensor)]
        reads = any(isinstance(t, OnDevice) for t in tensors)
        writes = kwargs["device"].type == DEVICE.type if kwargs.get("device") else reads
        if not reads and not writes:
            return function(*args, **kwargs)
        self._count(function, tensors, reads, writes)
        on_host = kwargs | {"device": torch.device("cpu")} if kwargs.get("device") else kwargs
        result = function(*_unwrapped(args), **_unwrapped(on_host))
        if not writes:
            return result
        result = tree_map_only(Tensor, self._wrap, result)
        return return_and_correct_aliasing(function, args, kwargs, result)

    def _wrap(self, values: Tensor) -> Tensor:
        if values.dtype == torch.float64 and not backends.has_float64(DEVICE):
            raise TypeError("this device has no float64")
        return OnDevice(values)

    def _count(self, function: Any, tensors: list[Tensor], reads: bool, writes: bool) -> None:
        operator, mixed = function.overloadpacket, any(t.is_cpu and t.ndim for t in tensors)
        if operator in COPIES and (mixed or reads != writes):
            self.counts.update(["copies in"] if writes else ["copies out", "waits"])
        elif mixed and reads:
            raise RuntimeError(f"{function} got tensors on two devices")
        elif operator in READS:
            self.counts["waits"] += 1
        elif not function.is_view and operator not in ALLOCATIONS:
            self.counts["launches"] += 1


def _unwrapped(tree: Any) -> Any:
    return tree_map_only(OnDevice, lambda t: t.values, tree)


@contextmanager
def stand_in(has_float64: bool = True) -> Iterator[Counter[str]]:
    """Inside it, `DEVICE` works, and runs Triton kernels if they are being interpreted."""
    mode = StandIn()
    with ExitStack() as stack:
        enter = stack.enter_context
        enter(patch.object(internals, "PLAIN_TYPES", {*internals.PLAIN_TYPES, OnDevice}))
        enter(patch.object(backends, "WITHOUT_FLOAT64", set() if has_float64 else {DEVICE.type}))
        if backends.is_interpreted():
            enter(_counting_kernels(mode.counts))
        # The device has no thread for autograd, and no allocator for `torch.tensor`.
        enter(torch.autograd.set_multithreading_enabled(False))
        stack.callback(torch._C._set_only_lift_cpu_tensors, False)
        torch._C._set_only_lift_cpu_tensors(True)
        enter(mode)
        yield mode.counts


def _counting_kernels(counts: Counter[str]) -> Any:
    from triton.runtime.interpreter import GridExecutor

    interpret = GridExecutor.__call__

    def run(executor: Any, *arguments: Any, **sizes: Any) -> None:
        given = [t for t in tree_leaves(arguments) if isinstance(t, Tensor)]
        if any(isinstance(t, OnDevice) for t in given) and any(t.is_cpu for t in given):
            raise RuntimeError("a kernel got tensors on two devices")
        counts.update(["launches", "kernels"])
        interpret(executor, *_unwrapped(arguments), **sizes)

    return patch.object(GridExecutor, "__call__", run)
