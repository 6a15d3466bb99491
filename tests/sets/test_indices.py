"""The kernels follow a sparse matrix's indices blindly, so no wrong one may reach them."""

import copy

import numpy as np
import pytest
import scipy.sparse
import torch
from networks import random
from torch.testing import assert_close

import torch_dykstra as td

Layer = td.DykstraProjection
SQUARE = np.array([[2.0, 0, 1], [0, 1, 0], [1, 0, 3]])
Z = 1 + random(4, 3).abs()
LAYERS = {
    "rows": lambda A: Layer(td.Halfspaces(A, 1)),
    "entropy": lambda A: Layer(td.Halfspaces(A, 1), divergence=td.KL()),
    "weights": lambda A: Layer(td.Slabs(A, 0, 1), divergence=td.Euclidean([1, 2, 3])),
    "cycles": lambda A: Layer(td.Hyperplanes(A, 1), method="dykstra"),
    "ball": lambda A: Layer(td.Preimage(td.Ball(), A)),
    "made dense": lambda A: Layer(td.Preimage(td.Simplex(), A)),
    "part": lambda A: Layer(td.Part(td.Halfspaces(A, 1), [2, 0, 1])),
    "metric": lambda A: Layer(td.Box(upper=1.5), divergence=td.Mahalanobis(A)),
}
EDITS = {
    "far": (1, 10**9, r"entry at \(0, 1000000000\)"),
    "next column": (1, 3, r"entry at \(0, 3\)"),
    "next row": (0, 3, r"entry at \(3, 0\)"),
    "negative": (1, -1, r"entry at \(0, -1\)"),
    "repeated": (1, 2, r"two entries at \(0, 2\)"),
}


def build(name="rows"):
    layer = LAYERS[name](scipy.sparse.csr_array(SQUARE))
    return layer, next(each for each in layer.modules() if hasattr(each, "indices"))


def widened(width, last):
    row, column = SQUARE.nonzero()
    column[-1] = last
    return scipy.sparse.csr_array((np.full(5, 7.0), (row, column)), (3, width))


@pytest.mark.parametrize("assign", [False, True])
@pytest.mark.parametrize(("last", "is_bare"), [(10**7, False), (10**7, True), (2, False)])
def test_a_state_dict_of_another_size_is_refused_whole(last, is_bare, assign):
    layer, _ = build()
    before, state = layer(Z), LAYERS["rows"](widened(10**7 + 1, last)).state_dict()
    with pytest.raises(RuntimeError, match=r"size mismatch for sets.0.A.indices.*shape \(3, 3\)"):
        layer.load_state_dict(dict(state) if is_bare else state, assign=assign)
    assert torch.equal(layer(Z), before)


@pytest.mark.parametrize("assign", [False, True])
def test_a_state_dict_may_have_another_pattern(assign, tmp_path):
    (layer, _), other = build(), widened(3, 1)
    torch.save(LAYERS["rows"](other).state_dict(), tmp_path / "state.pt")
    layer.load_state_dict(torch.load(tmp_path / "state.pt", weights_only=True), assign=assign)
    assert_close(layer(Z), LAYERS["rows"](other.toarray())(Z))
    assert "sets.0.A.indices" not in dict(layer.named_buffers())


@pytest.mark.parametrize("name", LAYERS)
def test_an_edit_between_calls_is_refused_until_it_is_undone(name, route):
    (layer, matrix), z = build(name), Z.to(torch.empty(0).device)
    before = [layer(z) for _ in range(2)][-1]
    for axis, index, message in EDITS.values():
        matrix.indices.numpy()[axis, 0] = index
        for call in (layer, layer.solve, torch.vmap(layer), copy.deepcopy(layer)):
            with pytest.raises(ValueError, match=message):
                call(z)
        matrix.indices[axis, 0] = 0
    assert torch.equal(layer(z), before)


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("indices", lambda t: t[:, 1:]),
        ("indices", lambda t: t.double()),
        ("values", lambda t: t[1:]),
        ("values", lambda t: t[:, None]),
    ],
)
def test_indices_and_values_must_agree(name, change):
    layer, matrix = build()
    setattr(matrix, name, change(getattr(matrix, name)))
    with pytest.raises(ValueError, match="the sparse A of Halfspaces"):
        layer(Z)


def test_a_sound_edit_takes_effect_in_any_order():
    layer, matrix = build()
    matrix.indices = matrix.indices.flip(1)
    dense = np.zeros((3, 3))
    dense[SQUARE.nonzero()] = SQUARE[SQUARE.nonzero()][::-1]
    assert_close(layer(Z), LAYERS["rows"](dense)(Z))


def test_an_edit_cannot_reach_a_backward_pass():
    (layer, matrix), z = build(), Z.clone().requires_grad_()
    x = layer(z)
    matrix.indices.data.fill_(10**9)
    expected = LAYERS["rows"](SQUARE)(z)
    assert_close(*[torch.autograd.grad(each.square().sum(), z) for each in (x, expected)])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rows", "made dense"])
@pytest.mark.parametrize("tool", ["compile", "export"])
def test_a_graph_keeps_the_check(tool, name):
    layer, matrix = build(name)
    if tool == "compile":
        program, indices = torch.compile(layer, fullgraph=True, backend="aot_eager"), matrix.indices
    else:
        exported = torch.export.export(layer, (Z,))
        program, (indices,) = exported.module(), exported.constants.values()
    assert_close(program(Z), layer(Z))
    indices[1, 0] = 3
    with pytest.raises(ValueError, match=r"entry at \(0, 3\)"):
        program(Z)


@pytest.mark.parametrize(
    ("layout", "part", "index"),
    [
        (torch.sparse_coo, "_indices", (1, 0)),
        (torch.sparse_csr, "col_indices", 0),
        (torch.sparse_csr, "crow_indices", 1),
        (torch.sparse_csr, "crow_indices", -1),
        (torch.sparse_csc, "row_indices", 0),
        (torch.sparse_csc, "ccol_indices", 1),
    ],
)
@pytest.mark.parametrize("value", [-1, 10**9])
def test_an_edit_of_a_torch_matrix(layout, part, index, value):
    A = torch.tensor(SQUARE).to_sparse(layout=layout)
    layer = LAYERS["rows"](A)
    assert_close(layer(Z), LAYERS["rows"](SQUARE)(Z))
    getattr(A, part)()[index] = value
    with pytest.raises(ValueError, match="the sparse A of Halfspaces"):
        layer(Z)


def test_a_column_beyond_the_last_is_not_coalesced_into_the_next_row():
    A = torch.sparse_coo_tensor([[1, 0], [0, 3]], [1.0, 1], (2, 3), check_invariants=False)
    with pytest.raises(ValueError, match=r"entry at \(0, 3\)"):
        LAYERS["rows"](A)(Z)


def test_a_torch_matrix_adds_up_its_repeats():
    A = torch.sparse_csr_tensor([0, 3], [2, 0, 2], [1.0, 1, 2], (1, 3), check_invariants=False)
    assert_close(LAYERS["rows"](A)(Z), LAYERS["rows"]([[1, 0, 3]])(Z))
