"""NumPy 1.26 on Windows makes int32 where no type is named, and products of indices overflow."""

import ast
import sys
from pathlib import Path

import numpy as np
import pytest

from torch_dykstra import __main__ as self_check

PACKAGE = Path(self_check.__file__).parent
PLATFORM_TYPES = {"int", "np.int_", "np.long", "np.uint", "np.ulong", "'int'", "'l'"}
NEED_A_TYPE = {"np.arange": 4, "np.indices": 2, "np.cumsum": 3, "np.cumprod": 3}
"""And how many arguments it takes to give one by position."""


def leaves_the_type_open(call):
    name, given = ast.unparse(call.func), [ast.unparse(each) for each in call.args]
    keywords = {each.arg: ast.unparse(each.value) for each in call.keywords}
    types = given if name.startswith("np.") or name.endswith((".astype", ".view")) else []
    if PLATFORM_TYPES & {*types, keywords.get("dtype")}:
        return True
    # Torch's methods need an axis. NumPy's sum booleans and short integers in the default type.
    is_sum = name.endswith((".cumsum", ".cumprod")) and not given and "dim" not in keywords
    return "dtype" not in keywords and (is_sum or len(given) < NEED_A_TYPE.get(name, 0))


def untyped(source):
    calls = [node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Call)]
    return [f"{call.lineno}: {ast.unparse(call)}" for call in calls if leaves_the_type_open(call)]


@pytest.mark.parametrize(
    ("wrong", "right"),
    [
        ("np.arange(n) * size", "np.arange(n, dtype=np.int64) * size"),
        ("np.zeros(n, int)", "np.zeros(n, np.int64)"),
        ("np.empty(n, dtype=np.int_)", "np.empty(n, dtype=np.intp)"),
        ("x.astype(int)", "x.astype(np.int64)"),
        ("mask.cumsum()", "mask.cumsum(dtype=np.int64)"),
        ("np.cumsum([0, *sizes])", "tensor.cumsum(-1)"),
    ],
)
def test_the_search_finds_the_kind(wrong, right):
    assert untyped(wrong) and not untyped(right)


@pytest.mark.slow
def test_the_source_names_every_integer_type():
    found = {str(path): untyped(path.read_text()) for path in PACKAGE.rglob("*.py")}
    assert not {path: calls for path, calls in found.items() if calls}


def has_a_type(value):
    if isinstance(value, (list, tuple)):
        return any(map(has_a_type, value))
    return isinstance(value, (type, np.dtype)) or hasattr(value, "dtype")


@pytest.mark.slow
def test_no_route_makes_an_array_of_python_integers(monkeypatch):
    """What the source does not show: whether the numbers that an array is made of are whole."""
    found, checks = set(), list(self_check._checks())

    def watch(name, skipped):
        def make(*arguments, **keywords):
            made, caller = function(*arguments, **keywords), sys._getframe(1)
            is_ours = caller.f_globals["__name__"].startswith("torch_dykstra")
            is_open = not has_a_type([*arguments[skipped:], *keywords.values()])
            if is_ours and is_open and getattr(made, "dtype", None) == np.int_:
                found.add(f"{caller.f_code.co_filename}:{caller.f_lineno}")
            return made

        function = getattr(np, name)
        monkeypatch.setattr(np, name, make)

    assert all(map(self_check._passes, checks))  # Numba must compile with the real functions.
    for name in ("array", "asarray", "ascontiguousarray", "concatenate", "stack", "tile"):
        watch(name, 0)
    watch("full", 1), watch("where", 1)
    assert all(map(self_check._passes, checks)) and not found
    eval("np.full(np.intp(2), 7)", {"np": np, "__name__": "torch_dykstra"})
    assert found
