"""Response matrices, as physicists save them."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from train import read_response
from train.files.response import read_with_units
from train.ring.units import Units

MATRIX = np.array([[1.25, -0.5, 3.0], [-2.5, 4.75, 0.0625]])
CLEAN = "1.25,-0.5,3\n-2.5,4.75,0.0625\n"
NAMED = "Monitor,VC 1,VC 2,VC 3\nBPM 1,1.25,-0.5,3\nBPM 2,-2.5,4.75,0.0625\n"
TEXTS = {
    "clean": CLEAN,
    "names": NAMED,
    "windows": NAMED.replace("\n", "\r\n"),
    "old mac": NAMED.replace("\n", "\r"),
    "title and blank lines": "Response, in µm/µrad, 2024\n\n" + NAMED.replace("\n", "\n\n"),
    "decimal commas": "sep=;\n" + NAMED.replace(",", ";").replace(".", ","),
    "tabs": NAMED.replace(",", "\t"),
    "tabs and decimal commas": CLEAN.replace(",", "\t").replace(".", ","),
    "spaces and decimal commas": CLEAN.replace(",", " ").replace(".", ","),
    "matlab": "% R\n   1.25e+00  -5.0e-01   3.0e+00\n  -2.5e+00   4.75e+00   6.25e-02\n",
    "fortran": "1.25D0 -5D-1 3\n-2.5 4.75 6.25D-2",
    "pandas": ",0,1,2\n0,1.25,-0.5,3\n1,-2.5,4.75,0.0625\n",
    "quoted": '"1,25","-0,5","3"\n"-2,5","4,75","0,0625"\n',
    "empty margins": ",,,,\n,1.25,-0.5,3,\n,-2.5,4.75,0.0625,\n,,,,\n",
    "typographic minus": CLEAN.replace("-", "−"),
    "remarks": "1.25,-0.5,3,checked\n-2.5,4.75,0.0625,noisy\n",
}
BAD_TEXTS = {
    "1.5,2,3\n4,,6\n": "line 2, column 2: the entry is missing",
    "1.5,2,3\n4,5\n": "line 2, column 3: the entry is missing",
    "1.5,2,3\n\n4,NaN,6\n": "line 3, column 2: 'NaN'",
    "1.5,2,3\n4,5,1e999\n": "line 2, column 3: '1e999'",
    "1.5,2,3\n4,5,dead\n": "line 2, column 3: 'dead'",
    "1.5,2,#DIV/0!\n4,5,#DIV/0!\n": "line 1, column 3: '#DIV/0!'",
    "1.5,2.2.2,3\n4,5,6\n": "line 1, column 2: '2.2.2'",
    "1,5;2.5\n3;4\n": "line 1 has '1,5'.*one decimal mark",
    "1,250\t2\n3\t4,500\n": "line 1.*decimals or thousands",
    "1,2,3\n0.5,0.1,0.7\n": "line 1.*labels or data",
    NAMED + "Total,-1.25,4.25,3.0625\n": "line 4: 'Total'",
    "A,B,Sum\n1.5,2,3.5\n4,5,9\n": "line 1: 'Sum'",
    "BPM,VC9,VC10\nA,1.5,\nB,2.5,\n": "line 1, column 3: 'VC10' has no entries",
    "Monitor,VC1\n": "no row of numbers",
    "": "no row of numbers",
}


@pytest.mark.parametrize("form", TEXTS)
def test_text_reads_as_the_clean_file_does(form, tmp_path):
    for encoding in "utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32":
        (tmp_path / "r.csv").write_bytes(TEXTS[form].encode(encoding))
        np.testing.assert_array_equal(read_response(tmp_path / "r.csv"), MATRIX, encoding)


def test_a_legacy_code_page(tmp_path):
    (tmp_path / "r.txt").write_bytes(TEXTS["title and blank lines"].encode("cp1252"))
    np.testing.assert_array_equal(read_response(tmp_path / "r.txt"), MATRIX)


@pytest.mark.parametrize("text", BAD_TEXTS)
def test_bad_text_is_refused_with_its_place(text, tmp_path):
    (tmp_path / "r.csv").write_text(text)
    with pytest.raises(ValueError, match=rf"r\.csv: .*{BAD_TEXTS[text]}"):
        read_response(tmp_path / "r.csv")


def test_numpy(tmp_path):
    np.save(tmp_path / "r.npy", np.asfortranarray(MATRIX, dtype=">f4"))
    read = read_response(str(tmp_path / "r.npy"))
    assert read.dtype == np.float64 and np.array_equal(read, MATRIX)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.where(MATRIX == 4.75, np.inf, MATRIX), "row 2, column 2"),
        (MATRIX[0], "monitors × correctors"),
        (MATRIX * 1j, "real numbers"),
        (MATRIX.astype(object), "plain numbers"),  # A pickle, which could run code.
    ],
)
def test_bad_arrays_are_refused(array, message, tmp_path):
    np.save(tmp_path / "r.npy", array)
    with pytest.raises(ValueError, match=message):
        read_response(tmp_path / "r.npy")


@pytest.mark.parametrize(
    ("variables", "options"),
    [
        ({"R": MATRIX}, {}),
        ({"R": MATRIX}, {"format": "4"}),
        ({"R": MATRIX, "tune": 0.2, "s": np.arange(3.0)}, {"do_compression": True}),
        ({"R": scipy.sparse.csc_array(MATRIX)}, {}),
    ],
)
def test_a_plain_matlab_matrix(variables, options, tmp_path):
    scipy.io.savemat(tmp_path / "r.mat", variables, **options)
    np.testing.assert_array_equal(read_response(tmp_path / "r.mat"), MATRIX)


def test_middle_layer_planes(tmp_path):
    blocks = np.empty((2, 2), dtype=[("Data", object), ("Units", object)])
    for place, factor in np.ndenumerate([[2, 3], [4, 1]]):
        blocks[place] = factor * MATRIX, "Physics"
    scipy.io.savemat(tmp_path / "r.mat", {"Rmat": blocks, "other": np.eye(3)})
    np.testing.assert_array_equal(read_response(tmp_path / "r.mat"), MATRIX)
    np.testing.assert_array_equal(read_response(tmp_path / "r.mat", "horizontal"), 2 * MATRIX)


@pytest.mark.parametrize(
    ("fields", "named", "units"),
    [
        ({"UnitsString": "mm/Amps"}, "mm/Amps", ("mm", "Amps")),
        ({"UnitsString": "[mm]/[ampere]"}, "[mm]/[ampere]", ("mm", "ampere")),
        ({"Monitor": {"UnitsString": "mm"}, "Actuator": {"UnitsString": "A"}}, "mm/A", ("mm", "A")),
        ({"UnitsString": "mm/rad"}, "mm/rad", ("mm", "rad")),
        ({"UnitsString": "meter/radian"}, "meter/radian", ("µm", "µrad")),
        ({"UnitsString": "mm/mrad"}, "mm/mrad", ("µm", "µrad")),
        ({"UnitsString": np.zeros((0, 0)), "Monitor": 1.0, "Actuator": {}}, "", ("µm", "µrad")),
        ({}, "", ("µm", "µrad")),
    ],
)
def test_middle_layer_units(fields, named, units, tmp_path):
    scipy.io.savemat(tmp_path / "r.mat", {"Rmat": {"Data": MATRIX, **fields}})
    response = read_with_units(tmp_path / "r.mat")
    np.testing.assert_array_equal(response.matrix, MATRIX)
    assert response.units == named and Units.parse(named) == units


def test_unusable_files_are_named(tmp_path):
    scipy.io.savemat(tmp_path / "two.mat", {"Rx": MATRIX, "Ry": MATRIX})
    (tmp_path / "cut.mat").write_bytes((tmp_path / "two.mat").read_bytes()[:150])
    np.savez(tmp_path / "r.npz", MATRIX)
    causes = {"two.mat": "Rx.*Ry", "cut.mat": "not a readable", "r.npz": "archive", "no": "No such"}
    for name, cause in causes.items():
        with pytest.raises(ValueError, match=f"{name}: .*{cause}"):
            read_response(tmp_path / name)
