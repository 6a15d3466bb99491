"""Reads a response matrix from the files in which physicists keep one. No file can run code."""

import io
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.io
import scipy.sparse

from train.files.text_table import parse_table
from train.settings import InputError

PLANES = {"horizontal": 0, "vertical": 1}


class Response(NamedTuple):
    matrix: np.ndarray
    units: str = ""  # as the file names them, such as "mm/Amps"


def read_response(path: str | os.PathLike[str], plane: str = "vertical") -> np.ndarray:
    """The matrix in a file, as float64, with a row per monitor and a column per corrector.

    Args:
        path: A `.npy` file, a MATLAB `.mat` file, or a table in CSV or other text.
        plane: `"vertical"` or `"horizontal"`: which block to take from MATLAB Middle Layer's
            2 × 2 struct array. Other files hold one plane only.

    Raises:
        ValueError: The file is unreadable or ambiguous, or an entry is missing or not finite.
    """
    return read_with_units(path, plane).matrix


def read_with_units(path: str | os.PathLike[str], plane: str = "vertical") -> Response:
    if plane not in PLANES:
        raise InputError(f"plane must be 'vertical' or 'horizontal', not {plane!r}")
    try:
        matrix, units = _decode(Path(path).expanduser(), plane)
        return Response(_checked(matrix), units)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from error
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _decode(path: Path, plane: str) -> Response:
    content = path.read_bytes()
    if content.startswith(b"\x93NUMPY") or path.suffix.lower() == ".npy":
        return Response(_from_numpy(content))
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError("this is a workbook or an archive; save the matrix as CSV or .npy")
    # MATLAB's `save -ascii` writes text whatever the file is called, while level 4 has no mark.
    marked = content.startswith(b"MATLAB") or path.suffix.lower() == ".mat"
    if marked and b"\0" in content[:128]:
        return _from_matlab(content, plane)
    return Response(parse_table(content))


def _from_numpy(content: bytes) -> np.ndarray:
    try:
        return np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)
    except Exception as error:  # A damaged header fails in many ways.
        raise InputError(f"not a .npy file of plain numbers ({error})") from error


def _from_matlab(content: bytes, plane: str) -> Response:
    try:
        stored = scipy.io.loadmat(io.BytesIO(content))
    except NotImplementedError as error:
        raise InputError("MATLAB's -v7.3 format is not read; save it again with -v7") from error
    except Exception as error:  # So does a damaged .mat file.
        raise InputError(f"not a readable .mat file ({error})") from error
    variables = {
        name: value.toarray() if scipy.sparse.issparse(value) else value
        for name, value in stored.items()
        if not name.startswith("__")
    }
    names = ["Rmat"] if "Rmat" in variables else _likely_matrices(variables)
    if len(names) != 1:
        raise InputError(
            f"expected one matrix, or a variable called Rmat, but found {names or 'no matrix'}; "
            "save the response by itself"
        )
    value = variables[names[0]]
    if value.dtype.names is None:
        return Response(value)
    if "Data" not in value.dtype.names or value.shape not in {(1, 1), (2, 2)}:
        raise InputError(
            f"{names[0]} should be a 2 × 2 struct array with the field Data, but has the shape "
            f"{value.shape} and the fields {list(value.dtype.names)}"
        )
    index = PLANES[plane] if value.shape == (2, 2) else 0
    block = value[index, index]
    return Response(block["Data"], _units(block))


def _units(block: np.void) -> str:
    """Middle Layer names the matrix's units, or else those of its monitors and its magnets."""

    def named(struct: np.ndarray | np.void) -> str:
        if "UnitsString" not in (struct.dtype.names or ()) or struct.size != 1:
            return ""
        text = np.ravel(struct)[0]["UnitsString"]
        return "".join(text.flat).strip() if text.dtype.kind == "U" else ""

    parts = [
        named(block[key]) for key in ("Monitor", "Actuator") if key in (block.dtype.names or ())
    ]
    return named(block) or ("/".join(parts) if len(parts) == 2 and all(parts) else "")


def _likely_matrices(variables: dict[str, np.ndarray]) -> list[str]:
    """Scalars and vectors, such as tunes and positions, count only if there is nothing else."""
    structs = [name for name, value in variables.items() if "Data" in (value.dtype.names or ())]
    numeric = [name for name, value in variables.items() if value.dtype.kind in "iufc"]
    return structs + [name for name in numeric if min(variables[name].shape) > 1] or numeric


def _checked(matrix: np.ndarray) -> np.ndarray:
    if matrix.dtype.kind not in "iuf":
        raise InputError(f"the entries must be real numbers, not {matrix.dtype}")
    if matrix.ndim != 2 or matrix.size == 0:
        raise InputError(f"expected monitors × correctors, but the shape is {matrix.shape}")
    if len(bad := np.argwhere(~np.isfinite(matrix))):
        row, column = bad[0]
        raise InputError(
            f"row {row + 1}, column {column + 1} (counting from 1) is {matrix[row, column]}; "
            f"entries that are not finite: {len(bad)}"
        )
    return np.array(matrix, dtype=np.float64, order="C")
