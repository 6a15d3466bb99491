"""What makes kernels quick to compile leaves their answers, and the process, as they were."""

import gc
import sys
from typing import NamedTuple

import numpy as np
import pytest
from numba import typeof
from numba.core.errors import TypingError

from torch_dykstra.jit import compiler
from torch_dykstra.jit.compiler import compact, inline, kernel, step
from torch_dykstra.jit.references import by_address


class Inner(NamedTuple):
    values: np.ndarray
    count: int


@by_address
class Outer(NamedTuple):
    times: float
    inner: Inner
    out: np.ndarray


@pytest.fixture(autouse=True)
def apart(tmp_path, monkeypatch):
    monkeypatch.setattr(compiler, "KERNELS", [])
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))


def scale(outer):
    for i in range(outer.inner.count):
        outer.out[i] = outer.times * outer.inner.values[i]


def test_a_tuple_by_address_is_read_in_its_own_dtypes_and_not_kept():
    for dtype in (np.float64, np.int8):
        compiled = kernel(scale)  # the second finds the first's code on disk, and must not use it
        values, out = np.array([1, 2, 3], dtype), np.zeros(3)
        holders = sys.getrefcount(values)
        compiled(Outer(0.5, Inner(values, 2), out))
        assert out.tolist() == [0.5, 1, 0] and sys.getrefcount(values) == holders


def test_a_tuple_by_address_refuses_an_array_with_gaps():
    with pytest.raises((TypeError, TypingError), match="C-contiguous"):
        kernel(scale)(Outer(1.0, Inner(np.ones(4)[::2], 2), np.zeros(2)))


@compact
def double(x):
    return 2 * x


@inline
def quadruple(x):
    return double(double(x))


@step
def sextuple(x):
    return double(x) + quadruple(x)


def tenfold(x):
    return quadruple(x) + sextuple(x)


def test_parts_that_share_a_part_are_linked_with_one_copy_of_it():
    compiled = kernel(tenfold)
    assert (compiled(3), compiled(0.25)) == (30, 2.5)
    lines = compiled.inspect_llvm((typeof(3),)).splitlines()
    defined = [line for line in lines if line.startswith("define")]
    assert sum("6double" in line for line in defined) == 1
    assert not any("quadruple" in line for line in defined)


@pytest.mark.parametrize("thresholds", [(500, 7, 9), (0, 7, 9)])
def test_the_garbage_collector_is_left_as_it_was_even_by_a_failure(thresholds):
    before = gc.get_threshold()
    gc.set_threshold(*thresholds)
    try:
        chosen = gc.get_threshold()
        compiled = kernel(lambda x: x[0])
        assert compiled(np.ones(1)) == 1 and gc.get_threshold() == chosen
        with pytest.raises(TypingError):
            compiled(1.0)
        assert gc.get_threshold() == chosen
    finally:
        gc.set_threshold(*before)
