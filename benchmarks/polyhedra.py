"""Real feasible sets, such as those of the Maros-Mészáros collection, one to an `.npz` file.

A file holds `lower ≤ A x ≤ upper` (`A` as the CSR arrays `data`, `indices` and `indptr`),
`box_lower ≤ x ≤ box_upper`, a point `z` and its projection `x`.
"""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from zipfile import BadZipFile, is_zipfile

import numpy as np
import torch
from scipy import sparse

import torch_dykstra as td
from benchmarks.measure import Run
from benchmarks.problems import Array
from benchmarks.report import figure, print_heading, print_notes, print_table, yes_or_no
from benchmarks.timing import timed

BOUNDS = ("lower", "upper", "box_lower", "box_upper")
ARRAYS = ("data", "indices", "indptr", *BOUNDS, "z", "x")
SAME_LENGTH = {"upper": "lower", "box_lower": "z", "box_upper": "z", "x": "z", "indices": "data"}
# The stored projections come from interior-point solvers, and are no better than this.
TOLERANCE = 1e-5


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


@dataclass(frozen=True)
class Outcome:
    """`error` is relative to the largest magnitude in `z` and `x`."""

    status: td.Status
    cycles: int
    error: float
    seconds: float
    finite_gradient: bool

    @property
    def verdict(self) -> str:
        """Running out of cycles is honest. Any other miss claims something untrue."""
        if self.status == td.Status.MAX_CYCLES:
            return "unfinished"
        is_right = self.status == td.Status.CONVERGED and self.error <= TOLERANCE
        return "right" if is_right else "wrong"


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


def solve(stored: Stored) -> Outcome:
    z = torch.tensor(stored.z, requires_grad=True)
    cotangent = torch.randn(z.shape, dtype=z.dtype, generator=torch.Generator().manual_seed(0))

    def both_ways() -> tuple[td.Result, torch.Tensor]:
        rows = td.Slabs(stored.A, stored.lower, stored.upper)
        result = td.solve(z, rows, td.Box(stored.box_lower, stored.box_upper))
        return result, torch.autograd.grad(result.x, z, cotangent)[0]

    # The first pass may compile kernels. The second builds its sets anew, so it reuses no more.
    both_ways()
    (result, gradient), seconds = timed(both_ways)
    scale = np.abs([stored.z, stored.x]).max() or 1.0
    error = float(np.abs(result.x.detach().numpy() - stored.x).max() / scale)
    finite = bool(gradient.isfinite().all())
    return Outcome(td.Status(int(result.status)), int(result.cycles), error, seconds, finite)


def polyhedra(run: Run, paths: list[Path]) -> None:
    outcomes: dict[str, Outcome] = {}
    notes = []

    def rows() -> Iterator[list[object]]:
        for path in paths:
            stored = read(path)
            try:
                outcomes[path.stem] = solve(stored)
            except (ValueError, RuntimeError, MemoryError) as error:
                notes.append(f"{path.stem} raised {type(error).__name__}: {error}")
            else:
                yield [path.stem, *stored.A.shape, *_cells(outcomes[path.stem])]

    print_heading("Polyhedra")
    header = ["Problem", "Rows", "Unknowns", "Status", "Cycles", "Relative error"]
    with run.on_backend():
        print_table([*header, "ms, forward and backward", "Finite gradient", "Verdict"], rows())
    print_notes(notes)
    verdicts = [outcome.verdict for outcome in outcomes.values()]
    print(
        f"\nOf {len(paths)}: {verdicts.count('right')} right, "
        f"{verdicts.count('unfinished')} unfinished, {verdicts.count('wrong')} wrong, "
        f"{len(notes)} raised an error; "
        f"{sum(outcome.finite_gradient for outcome in outcomes.values())} with a finite gradient."
    )
    if outcomes:
        slowest = max(outcomes, key=lambda name: outcomes[name].seconds)
        print(f"The slowest is {slowest}, at {figure(outcomes[slowest].seconds)} s.")


def _cells(outcome: Outcome) -> list[object]:
    return [
        outcome.status.name,
        outcome.cycles,
        f"{outcome.error:.1e}",
        figure(1e3 * outcome.seconds),
        yes_or_no(outcome.finite_gradient),
        outcome.verdict if outcome.verdict == "right" else f"**{outcome.verdict}**",
    ]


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
