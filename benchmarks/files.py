"""Public test problems, one to an `.npz` file. `docs/benchmarks.md` describes the two formats."""

import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from zipfile import BadZipFile, is_zipfile

import numpy as np
from scipy import sparse

from benchmarks.problems import Array

BOUNDS = ("lower", "upper", "box_lower", "box_upper")
CSR = ("data", "indices", "indptr")
CONE_KINDS = ("second_order", "exponential", "semidefinite")

Arrays = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Stored:
    """`x` is the projection of `z` onto `lower ≤ A x ≤ upper` and the box."""

    A: sparse.csr_array
    lower: Array
    upper: Array
    box_lower: Array
    box_upper: Array
    z: Array
    x: Array


@dataclass(frozen=True)
class Cone:
    """A semidefinite one of size `k` has `k²` rows."""

    kind: str
    size: int
    rows: np.ndarray


@dataclass(frozen=True)
class Program:
    """`objective` is the least `½ xᵀ P x + qᵀ x` over the rows, the box, and `F x + g` in cones.

    It is NaN if there is no such `x`.
    """

    A: sparse.csr_array
    lower: Array
    upper: Array
    box_lower: Array
    box_upper: Array
    P: sparse.csr_array
    q: Array
    F: sparse.csr_array
    g: Array
    cones: list[Cone]
    objective: float


def find_files(path: Path, reader: Callable[[Path], object]) -> list[Path]:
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
        reader(each)
    return paths


def read(path: Path) -> Stored:
    with _opened(path, (*CSR, *BOUNDS, "z", "x")) as arrays:
        z, x = _vectors(arrays, "z", "x")
        return Stored(*_polyhedron(arrays, "", "z"), z, x)


def read_program(path: Path) -> Program:
    matrices = [f"{matrix}_{part}" for matrix in "APF" for part in CSR]
    names = (*matrices, *BOUNDS, "q", "g", "cone_kinds", "cone_sizes", "objective")
    with _opened(path, names) as arrays:
        (q,), (g,) = _vectors(arrays, "q"), _vectors(arrays, "g")
        polyhedron = _polyhedron(arrays, "A_", "q")
        P = _matrix(arrays, "P_", len(q), len(q))
        F = _matrix(arrays, "F_", len(g), len(q))
        objective = arrays["objective"]
        if objective.size != 1 or objective.dtype.kind not in "iuf":
            raise ValueError(f"objective must be one number, but is {objective!r:.60}")
        return Program(*polyhedron, P, q, F, g, _cones(arrays), float(objective.item()))


@contextmanager
def _opened(path: Path, names: tuple[str, ...]) -> Iterator[Arrays]:
    try:
        if not is_zipfile(path):
            raise ValueError("it is not a NumPy archive, or is cut short")
        with np.load(path, allow_pickle=False) as file:
            if missing := [name for name in names if name not in file]:
                raise ValueError(f"it lacks the arrays {', '.join(missing)}")
            yield {name: np.asarray(file[name]) for name in names}
    except (ValueError, OSError, EOFError, BadZipFile, zlib.error) as error:
        raise ValueError(f"cannot read {path}: {error}") from error


def _vectors(arrays: Arrays, *names: str) -> list[Array]:
    """Of one length. Only a bound may be infinite."""
    for name in names:
        array = _vector(arrays, name, "iuf", "reals")
        if (bad := np.isnan(array) if name in BOUNDS else ~np.isfinite(array)).any():
            raise ValueError(f"{name}[{bad.argmax()}] is {array[bad.argmax()]}")
        _check_length(arrays, name, names[0])
    return [arrays[name].astype(float) for name in names]


def _vector(arrays: Arrays, name: str, kinds: str, entries: str) -> np.ndarray:
    array = arrays[name]
    if array.ndim != 1 or (array.size and array.dtype.kind not in kinds):
        found = f"{array.dtype} of shape {array.shape}"
        raise ValueError(f"{name} must be a vector of {entries}, but is {found}")
    return array


def _check_length(arrays: Arrays, name: str, other: str) -> None:
    if len(arrays[name]) != len(arrays[other]):
        lengths = f"{len(arrays[name])} entries, but {other} has {len(arrays[other])}"
        raise ValueError(f"{name} has {lengths}")


def _polyhedron(
    arrays: Arrays, prefix: str, point: str
) -> tuple[sparse.csr_array, Array, Array, Array, Array]:
    """`point` names an array that has an entry for each unknown."""
    lower, upper = _vectors(arrays, "lower", "upper")
    _, box_lower, box_upper = _vectors(arrays, point, "box_lower", "box_upper")
    if not len(box_lower):
        raise ValueError(f"{point} is empty")
    return _matrix(arrays, prefix, len(lower), len(box_lower)), lower, upper, box_lower, box_upper


def _matrix(arrays: Arrays, prefix: str, m: int, n: int) -> sparse.csr_array:
    data, indices, indptr = (prefix + part for part in CSR)
    (values,) = _vectors(arrays, data)
    places = [_vector(arrays, name, "iu", "integers") for name in (indices, indptr)]
    _check_length(arrays, indices, data)
    try:
        matrix = sparse.csr_array((values, *places), shape=(m, n))
        matrix.check_format(full_check=True)
    except ValueError as error:
        names = f"{data}, {indices} and {indptr}"
        raise ValueError(f"{names} are no {m} × {n} CSR matrix: {error}") from None
    # SciPy would drop the surplus in silence.
    if matrix.nnz != len(values):
        raise ValueError(f"{indptr} ends at {matrix.nnz}, but {data} has {len(values)} entries")
    return matrix


def _cones(arrays: Arrays) -> list[Cone]:
    kinds = _vector(arrays, "cone_kinds", "US", "names").astype(str).tolist()
    sizes = _vector(arrays, "cone_sizes", "iu", "integers").tolist()
    _check_length(arrays, "cone_sizes", "cone_kinds")
    cones, end = [], 0
    for kind, size in zip(kinds, sizes, strict=True):
        if kind not in CONE_KINDS:
            raise ValueError(f"cone_kinds must each be one of {CONE_KINDS}, but one is {kind!r}")
        if not 0 < size <= len(arrays["g"]):
            raise ValueError(f"cone_sizes must be from 1 to the length of g, but one is {size}")
        start, end = end, end + (size**2 if kind == "semidefinite" else size)
        if end <= len(arrays["g"]):
            cones.append(Cone(kind, size, np.arange(start, end)))
    if end != len(arrays["g"]):
        raise ValueError(f"the cones have {end} rows, but g has {len(arrays['g'])}")
    return cones
