"""Real feasible sets, such as those of the Maros-Mészáros collection, one to an `.npz` file.

A file holds `lower ≤ A x ≤ upper` (`A` as the CSR arrays `data`, `indices` and `indptr`),
`box_lower ≤ x ≤ box_upper`, a point `z` and its projection `x`.
"""

import zlib
from dataclasses import dataclass
from pathlib import Path
from zipfile import BadZipFile, is_zipfile

import numpy as np
from scipy import sparse

from benchmarks.problems import Array

BOUNDS = ("lower", "upper", "box_lower", "box_upper")
ARRAYS = ("data", "indices", "indptr", *BOUNDS, "z", "x")
SAME_LENGTH = {"upper": "lower", "box_lower": "z", "box_upper": "z", "x": "z", "indices": "data"}


@dataclass(frozen=True)
class Stored:
    """The contents of a file."""

    A: sparse.csr_array
    lower: Array
    upper: Array
    box_lower: Array
    box_upper: Array
    z: Array
    x: Array


def find_files(path: Path) -> list[Path]:
    """The file, or the folder's files, checked now so that a bad one does not end a long run."""
    if not path.exists():
        raise ValueError(f"{path} does not exist")
    paths = [path]
    if path.is_dir():
        # Hidden files are not problems: macOS leaves a `._` twin beside each file that it copies.
        paths = sorted(p for p in path.glob("[!.]*") if p.suffix.lower() == ".npz")
    if not paths:
        raise ValueError(f"{path} holds no .npz files")
    for each in paths:
        read(each)
    return paths


def read(path: Path) -> Stored:
    try:
        if not is_zipfile(path):
            raise ValueError("it is not a NumPy archive, or is cut short")
        with np.load(path, allow_pickle=False) as file:
            if missing := [name for name in ARRAYS if name not in file]:
                raise ValueError(f"it lacks the arrays {', '.join(missing)}")
            return _checked({name: np.asarray(file[name]) for name in ARRAYS})
    except (ValueError, OSError, EOFError, BadZipFile, zlib.error) as error:
        raise ValueError(f"cannot read {path}: {error}") from error


def _checked(arrays: dict[str, np.ndarray]) -> Stored:
    for name, array in arrays.items():
        kinds, entries = ("iu", "integers") if name in ("indices", "indptr") else ("iuf", "reals")
        if array.ndim != 1 or array.dtype.kind not in kinds:
            found = f"{array.dtype} of shape {array.shape}"
            raise ValueError(f"{name} must be a vector of {entries}, but is {found}")
        if (bad := np.isnan(array) if name in BOUNDS else ~np.isfinite(array)).any():
            raise ValueError(f"{name}[{bad.argmax()}] is {array[bad.argmax()]}")
    for name, other in SAME_LENGTH.items():
        if len(arrays[name]) != len(arrays[other]):
            lengths = f"{len(arrays[name])} entries, but {other} has {len(arrays[other])}"
            raise ValueError(f"{name} has {lengths}")

    m, n = len(arrays["lower"]), len(arrays["z"])
    if n == 0:
        raise ValueError("z is empty")
    reals = {name: arrays[name].astype(float) for name in ("data", *BOUNDS, "z", "x")}
    try:
        A = sparse.csr_array((reals.pop("data"), arrays["indices"], arrays["indptr"]), shape=(m, n))
        A.check_format(full_check=True)
    except ValueError as error:
        raise ValueError(f"data, indices and indptr are no {m} × {n} CSR matrix: {error}") from None
    # SciPy would drop the surplus in silence.
    if A.nnz != len(arrays["data"]):
        raise ValueError(f"indptr ends at {A.nnz}, but data has {len(arrays['data'])} entries")
    return Stored(A, **reals)
