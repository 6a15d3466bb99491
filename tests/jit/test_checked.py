"""Checked mode sees each way to leave a pointer's memory. `make test-checked` runs these."""

import numba
import numpy as np
import pytest

from torch_dykstra.jit.compiler import CHECKED, step
from torch_dykstra.jit.pointers import as_table, integers, new_arena, pointer_to, release
from torch_dykstra.jit.references import refer
from torch_dykstra.jit.vectors import (
    LANES,
    as_vectors,
    gather,
    load,
    load_some,
    scatter,
    splat,
    store,
    store_some,
    total,
)
from torch_dykstra.solvers.conic.limits import Limits

SIZE = 2 * LANES


def write(x, i):
    pointer_to(x, 3)[i - 3] = 1.0


def in_arena(x, i):
    arena = new_arena()
    x[0] = integers(arena, SIZE)[i]
    release(arena)


# Each with the last index that is inside.
ACCESSES = {
    "read": (lambda x, i: pointer_to(x, 0)[i], SIZE - 1),
    "write": (write, SIZE - 1),
    "row": (lambda x, i: as_table(x, 3)[1][i], 2),
    "table": (lambda x, i: as_table(x, LANES)[i][0], 1),
    "arena": (in_arena, SIZE - 1),
    "field": (lambda x, i: refer(Limits(0.0, 0.0, x, x)).cycles[i], SIZE - 1),
    "load": (lambda x, i: total(load(x, i)), LANES),
    "store": (lambda x, i: store(x, i, 1.0), LANES),
    "load_some": (lambda x, i: total(load_some(x, i, 2, x)), SIZE - 2),
    "store_some": (lambda x, i: store_some(x, i, 2, splat(x, 1)), SIZE - 2),
    "vectors": (lambda x, i: total(as_vectors(x)[i]), 1),
    "gather": (lambda x, i: total(gather(x, splat(x, i))), SIZE - 1),
    "scatter": (lambda x, i: scatter(x, splat(x, i), splat(x, 1)), SIZE - 1),
}


def compiled(function):

    part = step(function)
    return numba.njit(lambda x, i: part(x, i))


@pytest.mark.skipif(not CHECKED, reason="needs TORCH_DYKSTRA_CHECKED=1")
@pytest.mark.parametrize("name", ACCESSES)
def test_one_step_too_far(name):
    function, last = ACCESSES[name]
    access, memory = compiled(function), np.zeros(4 * SIZE)
    first = LANES + -memory.ctypes.data // 8 % LANES
    x = memory[first : first + SIZE]
    access(x, 0), access(x, last)
    for i in (-1, last + 1):
        with pytest.raises(IndexError, match=f"{function.__name__} went outside its memory"):
            access(x, i)
    assert not memory[:first].any() and not memory[first + SIZE :].any()


def test_no_pointer_is_taken_to_an_array_with_gaps():
    with pytest.raises(TypeError, match="C-contiguous"):
        compiled(write)(np.zeros(SIZE)[::2], 0)
