"""Every use of Numba's private interfaces, each with a public fallback.

Without them the kernels give the same answers, but compile more slowly, and in every process.
"""

from collections.abc import Callable
from contextlib import suppress
from copy import copy
from functools import cache
from inspect import iscode
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba

from .cache import Store

_MOVED = (ImportError, AttributeError)
_SCALARS = (numba.types.Number, numba.types.Boolean, numba.types.CPointer)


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


def compile_kernel(function: Callable[..., Any], **flags: Any) -> Any:
    """A function that Python can call."""
    try:
        return numba.njit(**flags, pipeline_class=_kernel_compiler())(function)
    except _MOVED:
        return numba.njit(**flags)(function)


def compile_part(
    function: Callable[..., Any], allocates: bool, attributes: tuple[str, ...] = (), **flags: Any
) -> Any:
    """A function that only compiled code can call. The `attributes` are LLVM's."""
    try:
        private: dict[str, Any] = {"pipeline_class": _part_compiler(attributes), "_nrt": allocates}
        private["no_cpython_wrapper"] = True
        compiled: Any = numba.njit(**flags, **private)(function)
        template, unliteral = compiled.get_call_template, numba.types.unliteral
    except _MOVED:
        return numba.njit(**flags)(function)
    # Numba would compile a part again for each constant that it is called with.
    compiled.get_call_template = lambda types, named: template([*map(unliteral, types)], named)
    return compiled


@cache
def _kernel_compiler() -> type:
    from numba.core.compiler import Compiler

    library = _kernel_library()

    class KernelCompiler(Compiler):
        def compile_extra(self, function: Any) -> Any:
            self.state.library = library(self.state.targetctx.codegen(), function.__qualname__)
            self.state.library.enable_object_caching()
            self.state.typingctx = _with_memory(self.state.typingctx)
            return super().compile_extra(function)

    return KernelCompiler


@cache
def _part_compiler(attributes: tuple[str, ...]) -> type:
    from numba.core.compiler import Compiler
    from numba.core.cpu import CPUContext
    from numba.core.typed_passes import NopythonRewrites
    from numba.core.untyped_passes import InlineClosureLikes

    library = _part_library(attributes)
    subtarget, _ = CPUContext.subtarget, CPUContext.get_executable

    class PartCompiler(Compiler):
        def compile_extra(self, function: Any) -> Any:
            context = self.state.targetctx
            self.state.library = library(context.codegen(), function.__qualname__)
            # The entry point is only a key here, but it must be a built-in function of its own.
            self.state.targetctx = subtarget(context, get_executable=lambda *_: [].copy)
            self.state.typingctx = _with_memory(self.state.typingctx)
            return super().compile_extra(function)

        def define_pipelines(self) -> Any:
            (pipeline,) = super().define_pipelines()
            needless: list[type] = [NopythonRewrites]  # it fuses arithmetic on whole arrays
            if not any(map(iscode, self.state.func_id.code.co_consts)):
                needless.append(InlineClosureLikes)
            pipeline.passes = [each for each in pipeline.passes if each[0] not in needless]
            pipeline.finalize()
            return [pipeline]

    return PartCompiler


@cache
def _with_memory(typing_context: Any) -> Any:
    """Numba would try every overload of `+` again at each use of it, and so for all operators."""
    resolve_anew = typing_context.resolve_function_type
    resolve_once = cache(lambda function, arguments: resolve_anew(function, arguments, {}))

    def resolve(function: Any, arguments: Any, named: Any) -> Any:
        is_plain = not named and all(isinstance(each, _SCALARS) for each in arguments)
        if is_plain and isinstance(function, numba.types.Function):
            return resolve_once(function, tuple(arguments))
        return resolve_anew(function, arguments, named)

    context = copy(typing_context)
    context.resolve_function_type = resolve
    return context


def _kernel_library() -> Any:
    """Numba optimises each function alone, and then again with all that it calls.

    The first time, it is enough to move the variables from the stack to registers.
    """
    from numba.core.codegen import CPUCodegen, JITCodeLibrary

    passes = getattr(llvmlite.binding, "FunctionPassManager", None)
    if not (hasattr(CPUCodegen, "_pass_builder") and hasattr(passes, "add_sroa_pass")):
        return JITCodeLibrary

    class KernelLibrary(JITCodeLibrary):
        def _optimize_functions(self, module: Any) -> None:
            module.data_layout = self._codegen._data_layout
            for function in module.functions:
                if not function.is_declaration:
                    passes = llvmlite.binding.create_new_function_pass_manager()
                    passes.add_sroa_pass()
                    passes.add_simplify_cfg_pass()
                    passes.run(function, self._codegen._pass_builder())

    return KernelLibrary


def _part_library(attributes: tuple[str, ...]) -> type:
    """Numba links each function with all that it calls, optimises that, and makes machine code.

    A part needs none of it, since the kernel that it is linked into gets all three.
    """
    base = _kernel_library()
    own_code = base._get_module_for_linking

    class PartLibrary(base):  # type: ignore[misc, valid-type]
        def add_ir_module(self, module: Any) -> None:
            for function in module.functions:
                if not function.is_declaration and not function.linkage:  # not Numba's helpers
                    for attribute in attributes:
                        function.attributes.add(attribute)
            super().add_ir_module(module)

        def finalize(self) -> None:
            self._finalized = True

        def _get_module_for_linking(self) -> Any:
            module = own_code(self).clone()
            # Callers go first, since the linker leaves out what nothing calls yet.
            _, *callees = reversed(_callees_first(self, {}))
            for callee in callees:
                module.link_in(own_code(callee), preserve=True)
            return module

    return PartLibrary


def _callees_first(library: Any, found: dict[Any, None]) -> dict[Any, None]:
    """Add to an ordered set all that a library calls, however indirectly, and then itself."""
    if library not in found:
        for callee in library._linking_libraries:
            _callees_first(callee, found)
        found[library] = None
    return found
