"""Indices and shapes that would lead a kernel outside its memory are refused."""

import numpy as np
import pytest
import torch
from scipy import sparse

import torch_dykstra as td
from torch_dykstra.autodiff import operator
from torch_dykstra.calls.call import Call
from torch_dykstra.linalg.compiled import skyline
from torch_dykstra.options import Options
from torch_dykstra.solvers.conic import layout
from torch_dykstra.solvers.dual_newton import components

STRAYS = [(0, 3), (0, -1), (1, 4), (1, -1), (1, 2**40)]
ANALYSES = {
    "components": lambda indices: components.analyse(indices, 3, 4, 1, 4),
    "skyline": lambda indices: skyline.analyse(*indices, 3, 4),
    "conic": lambda indices: layout.analyse(indices + np.array([[4], [0]]) * (indices >= 0), 4, 3),
}


@pytest.mark.parametrize(("axis", "index"), STRAYS)
@pytest.mark.parametrize("name", ANALYSES)
def test_an_index_outside_the_matrix(name, axis, index):
    indices = np.array([[0, 1, 2], [0, 3, 1]], np.int64)
    ANALYSES[name](indices)
    indices[axis, 1] = index
    with pytest.raises(ValueError, match=f"has an entry in {('row', 'column')[axis]}"):
        ANALYSES[name](indices)


def draw(*shape):
    return 0.5 + torch.rand(*shape, dtype=torch.float64)


def polyhedron(width, is_sparse=False):
    A = sparse.csr_array(draw(3, width).numpy()) if is_sparse else draw(5, 3, width)
    return [td.Slabs(A, -draw(5, 3), draw(5, 3)), td.Box(-draw(5, width), draw(5, width))]


def limits():
    return [td.Box(-draw(5, 4, 6), draw(5, 4, 6)), td.RateLimit(draw(5, 4, 6), 0 * draw(5, 6))]


CALLS = {
    "small": lambda: (draw(5, 4), polyhedron(4), None, "auto"),
    "dense": lambda: (draw(5, 20), polyhedron(20), None, "auto"),
    "sparse": lambda: (draw(5, 20), polyhedron(20, True), None, "auto"),
    "rates": lambda: (draw(5, 4, 6), limits(), None, "auto"),
    "rates and rows": lambda: (draw(5, 4, 6), [*limits(), td.Simplex()], None, "auto"),
    "one row": lambda: (draw(5, 6), [td.Simplex(), td.Box(upper=draw(5, 6))], None, "auto"),
    "monotone": lambda: (draw(5, 6), [td.Monotone(), td.Box(upper=draw(5, 6))], None, "auto"),
    "KL": lambda: (draw(5, 4), polyhedron(4, True), td.KL(), "auto"),
    "ball": lambda: (draw(5, 4), [*polyhedron(4, True), td.Ball(draw(5))], None, "auto"),
    "cycles": lambda: (draw(5, 4), polyhedron(4, True), None, "dykstra"),
}


def lowered(name):
    """The operator's tensors, and a call of it, which is all that an exported program holds."""
    torch.manual_seed(0)
    z, sets, divergence, method = CALLS[name]()
    problem = Call.checked(z.requires_grad_(), tuple(sets), divergence).problem()
    layout, tensors = problem.flatten()
    options = Options(method=method, max_cycles=20)
    return tensors, lambda given: operator.solve(problem.unflatten(layout, given), options)


def resized(tensor):
    """Longer, shorter and empty, along each axis."""
    for axis in range(tensor.ndim):
        yield torch.cat([tensor] * 9, axis)
        yield from (
            tensor.narrow(axis, 0, size).clone() for size in (2, 0) if size < tensor.shape[axis]
        )


def is_refused(call):
    """In checked mode, a kernel that strays raises an error of its own."""
    try:
        call()
    except (ValueError, RuntimeError, IndexError) as error:
        assert "outside its memory" not in str(error) and str(error) != "index is out of bounds"
        return True
    return False


@pytest.mark.parametrize("name", CALLS)
def test_a_tensor_of_another_shape_in_an_exported_program(name):
    tensors, solve = lowered(name)
    assert not is_refused(lambda: solve(tensors))
    for i in range(1, len(tensors)):
        for other in resized(tensors[i]):
            given = [*tensors[:i], other, *tensors[i + 1 :]]
            is_refused(lambda: solve(given))  # noqa: B023


@pytest.mark.parametrize("name", CALLS)
def test_a_tensor_that_changes_its_shape_before_the_backward_pass(name):
    tensors, solve = lowered(name)
    total = solve(tensors).solution.x.sum()
    for tensor in tensors[1:]:
        before = tensor.data
        for tensor.data in resized(before):
            is_refused(lambda: total.backward(retain_graph=True))
        tensor.data = before


@pytest.mark.parametrize("width", [4, 20])
def test_the_error_names_the_cause(width):
    A, z = draw(5, 3, width), draw(5, width).requires_grad_()
    x = td.project(z, td.Halfspaces(A, 0.1))
    A.data = draw(5, 300, width)
    with pytest.raises(ValueError, match="changed its shape since the forward pass"):
        x.sum().backward()


@pytest.mark.parametrize(("axis", "index"), [(0, 1000), (0, -1000), (1, 1000), (1, -1000)])
@pytest.mark.parametrize("name", ["sparse", "KL", "ball", "cycles"])
def test_indices_that_change_before_either_pass(name, axis, index):
    tensors, solve = lowered(name)
    total = solve(tensors).solution.x.sum()
    (indices,) = [each for each in tensors if each.dtype == torch.int64]
    indices.data[axis, 1] = index
    assert is_refused(lambda: solve(tensors)) and is_refused(total.backward)
