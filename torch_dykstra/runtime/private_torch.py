"""Every private PyTorch call that the library makes.

Where a public call can do the same job more slowly, it takes over if the private one is gone.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.utils import _pytree


def _private(path: str, public: Callable[..., Any]) -> Callable[..., Any]:
    try:
        return attrgetter(path)(torch)
    except AttributeError:
        return public


def _any_autocast() -> bool:
    return any(torch.is_autocast_enabled(device) for device in ("cpu", "cuda", "mps", "xpu"))


def _csr_indices(starts: Tensor, columns: Tensor) -> Tensor:
    rows = torch.repeat_interleave(starts.diff(), output_size=len(columns))
    return torch.stack([rows, columns]).long()


_KEYS = torch._C.DispatchKey
PLAIN_TYPES = {Tensor, torch.nn.Parameter}
DYNAMO_LISTS_ATTRIBUTES = torch.__version__ >= "2.13"
"""Whether Dynamo is known to trace a copy of a module's `__dict__`."""

tree_map_only = _pytree.tree_map_only
in_functorch = torch._C._are_functorch_transforms_active
is_batched = torch._C._functorch.is_batchedtensor
any_autocast = _private("_C._is_any_autocast_enabled", _any_autocast)
below_autograd = torch._C._AutoDispatchBelowAutograd
outside_dynamo = _private("_disable_dynamo", torch.compiler.disable)
_is_tracing = _private("_C._is_tracing", torch.jit.is_tracing)
_from_csr = _private("_convert_indices_from_csr_to_coo", _csr_indices)
from_capsule = _private("_C._from_dlpack", torch.from_dlpack)
is_zero_tensor = _private("Tensor._is_zerotensor", lambda _: False)
# To allow for hooks that are not there costs only time.
_saving_hooks = _private("_C._autograd._top_saved_tensors_default_hooks", lambda _: True)


def bare_apply(function: Any) -> Any:
    """`function.apply` without its wrapper for `torch.func`, whose cost shows in a small call."""
    return getattr(super(torch.autograd.Function, function), "apply", function.apply)


def is_transformed() -> bool:
    """Whether `torch.func` or forward mode is at work."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def is_traced(tensor: Tensor) -> bool:
    """Whether the values are out of reach, or something is recording the operations."""
    return (
        torch.compiler.is_compiling()
        or type(tensor) not in PLAIN_TYPES
        or tensor.is_meta
        or _is_tracing()
        or torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.PROXY) is not None
    )


def is_opaque(tensor: Tensor) -> bool:
    """Whether Python may not branch on the tensor's values."""
    return is_traced(tensor) or torch._C._are_functorch_transforms_active()


def unwrapped(tensor: Tensor) -> Tensor:
    """The values under every level of `torch.func`."""
    while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return tensor


def forward_mode_levels() -> int:
    stack = torch._C._functorch.get_interpreter_stack() or []
    return sum(level.key() == torch._C._functorch.TransformType.Jvp for level in stack)


def specialised(numbers: tuple[Any, ...]) -> tuple[Any, ...]:
    """With `dynamic=True`, Dynamo would take a number that an object holds for a variable."""
    if not torch.compiler.is_dynamo_compiling():
        return numbers
    guard = torch.fx.experimental.symbolic_shapes.guard_scalar
    return tuple([guard(each) if isinstance(each, (int, float)) else each for each in numbers])


def break_graph(message: str) -> None:
    torch._dynamo.graph_break(msg=message)


def csr_indices(matrix: Tensor) -> Tensor:
    """The row and column of each entry of a CSR matrix."""
    return _from_csr(matrix.crow_indices(), matrix.col_indices())


def has_saving_hooks() -> bool:
    """Whether something, such as activation checkpointing, may be taking what autograd saves."""
    return _saving_hooks(False) is not None


def without_saving_hooks() -> AbstractContextManager[None]:
    """Activation checkpointing would otherwise rerun the whole solve for each private graph."""
    if not has_saving_hooks():
        return nullcontext()
    return torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda tensor: tensor)


@contextmanager
def autograd_available(tensors: Sequence[Tensor]) -> Iterator[list[Tensor]]:
    """Let autograd work inside an operator or in inference mode, on the tensors yielded."""
    with (
        torch.inference_mode(False),
        torch._C._SetExcludeDispatchKeyGuard(_KEYS.AutogradFunctionality, False),
        torch._C._SetExcludeDispatchKeyGuard(_KEYS.ADInplaceOrView, False),
        torch.no_grad(),
    ):
        yield [t.clone() if t.is_inference() else t.detach() for t in tensors]


def is_onnx_export() -> bool:
    return (torch.compiler.is_compiling() or _is_tracing()) and _onnx_flag()


def _onnx_flag() -> bool:
    return torch.onnx.is_in_onnx_export()


# Dynamo would take the flag for False. This is `torch.compiler.assume_constant_result`, without
# the seconds that importing Dynamo takes.
_onnx_flag._dynamo_marked_constant = True  # type: ignore[attr-defined]


def onnx_takes_loops() -> bool:
    """Whether the exporter at work can translate `torch.while_loop`."""
    if torch.jit.is_tracing():
        return False
    try:
        from torch.onnx._internal.exporter._torchlib.ops import hop
    except ImportError:
        return True
    return hasattr(hop, "higher_order_while_loop")
