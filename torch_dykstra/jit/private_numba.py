"""Every use of Numba's private interfaces, each with a public fallback.

Without them the kernels give the same answers, but compile more slowly, and in every process.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba

from .cache import Store

_MOVED = (ImportError, AttributeError)


def cpu_features() -> str:
    """Those of the processor that Numba compiles for, as LLVM writes them."""
    chosen = getattr(numba.config, "CPU_FEATURES", None)
    try:
        return llvmlite.binding.get_host_cpu_features().flatten() if chosen is None else chosen
    except RuntimeError:  # LLVM cannot tell on every platform
        return ""


def keep_on_disk(compiled: Any, subfolder: str) -> None:
    """Cache a function, if its source can be read."""
    with suppress(RuntimeError, OSError, *_MOVED):
        from numba.core.caching import FunctionCache

        function = compiled.py_func
        source, name = function.__code__.co_filename, f"{function.__module__}.{function.__name__}"
        chosen = ["UserProvided"] if getattr(numba.config, "CACHE_DIR", "") else []
        places = map(_locator, [*chosen, "InTree", "UserWide"])
        folders = [Path(place(function, source).get_cache_path(), subfolder) for place in places]
        keeper = _cache_with_any_folder(FunctionCache)(function)
        if hasattr(keeper, "_cache_file"):
            keeper._cache_file = Store(folders, name, Path(source))
            compiled._cache = keeper


def _locator(kind: str) -> Any:
    """What finds one kind of cache folder. Numba 0.61 has private names for them."""
    from numba.core import caching

    return getattr(caching, f"{kind}CacheLocator", None) or getattr(caching, f"_{kind}CacheLocator")


@cache
def _cache_with_any_folder(base: Any) -> type:
    """Numba's own will not read a folder that it cannot write to."""
    in_tree = _locator("InTree")

    class Locator(in_tree):  # type: ignore[misc, valid-type]
        def ensure_cache_path(self) -> None:
            pass

    class Implementation(base._impl_class):
        _locator_classes = (Locator,)

    class Cache(base):
        _impl_class = Implementation

    return Cache


def compile_part(function: Callable[..., Any], allocates: bool, **flags: Any) -> Any:
    """A function that only compiled code can call."""
    try:
        private: dict[str, Any] = {"pipeline_class": _part_compiler(), "_nrt": allocates}
        private["no_cpython_wrapper"] = True
        compiled: Any = numba.njit(**flags, **private)(function)
        template, unliteral = compiled.get_call_template, numba.types.unliteral
    except _MOVED:
        return numba.njit(**flags)(function)
    # Numba would compile a part again for each constant that it is called with.
    compiled.get_call_template = lambda types, named: template([*map(unliteral, types)], named)
    return compiled


@cache
def _part_compiler() -> type:
    """Numba optimises each function with all that it calls, and turns that into machine code.

    A part needs neither, since the kernel that it is linked into gets both.
    """
    from numba.core.codegen import JITCodeLibrary
    from numba.core.compiler import Compiler
    from numba.core.cpu import CPUContext

    for name in ("_optimize_final_module", "_finalize_final_module", "_finalize_dynamic_globals"):
        getattr(JITCodeLibrary, name)
    subtarget, _ = CPUContext.subtarget, CPUContext.get_executable

    class Library(JITCodeLibrary):
        def _optimize_final_module(self) -> None:
            pass

        def _finalize_final_module(self) -> None:
            self._finalize_dynamic_globals()
            self._finalized = True

    class PartCompiler(Compiler):
        def compile_extra(self, function: Any) -> Any:
            context = self.state.targetctx
            self.state.library = Library(context.codegen(), function.__qualname__)
            # The entry point is only a key here, but it must be a built-in function of its own.
            self.state.targetctx = subtarget(context, get_executable=lambda *_: [].copy)
            return super().compile_extra(function)

    return PartCompiler
