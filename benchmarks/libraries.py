"""Never giving up: whole programs from the field's test libraries, beside Clarabel."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import clarabel
import numpy as np
import torch
from scipy import sparse

import torch_dykstra as td
from benchmarks.files import Cone, Program, read_program
from benchmarks.measure import Run
from benchmarks.oracles.conic import clarabel_solver
from benchmarks.problems import Array
from benchmarks.report import figure, print_heading, print_notes, print_table, yes_or_no
from benchmarks.timing import BesideClarabel, brief_seconds

OBJECTIVE_TOLERANCE, CONSTRAINT_TOLERANCE = 1e-5, 1e-6
# These families' optima are published to few digits.
ROUGH_NAMES, ROUGH_TOLERANCE = ("hinf", "qap"), 1e-3


@dataclass(frozen=True)
class Outcome(BesideClarabel):
    """`error` is of the objective, and `violation` of the worst constraint. Both are relative."""

    CLIFF_RATIO, CLIFF_SECONDS = 10, 0.05

    status: td.Status
    error: float
    violation: float
    verdict: str
    is_polyhedral: bool


def libraries(run: Run, paths: list[Path]) -> None:
    print_heading("Libraries")
    outcomes: list[Outcome] = []
    errors: list[str] = []
    left_out: list[str] = []

    def rows() -> Iterator[list[object]]:
        for path in paths:
            program = read_program(path)
            if any(cone.kind == "exponential" for cone in program.cones):
                left_out.append(path.stem)
                continue
            try:
                outcomes.append(_with_times(judge(path.stem, program, solve(program)), program))
            except (ValueError, RuntimeError, MemoryError) as error:
                errors.append(f"{path.stem} raised {type(error).__name__}: {error}")
            else:
                yield [path.stem, len(program.q), *_cells(outcomes[-1])]

    header = ["Problem", "Unknowns", "Status", "Objective's error", "Violation", "Ours, ms"]
    with run.on_backend():
        print_table([*header, "Clarabel, ms", "Ours ÷ Clarabel", "No cliff", "Verdict"], rows())
    print_notes(errors)
    if left_out:
        print(f"\nLeft out, for their exponential cones: {', '.join(left_out)}.")
    _summarise(outcomes, len(errors))


def solve(program: Program) -> td.Result:
    """Cones of one kind and size are one set."""
    sets: list[td.ConvexSet] = [td.Box(program.box_lower, program.box_upper)]
    sets += [td.Slabs(program.A, program.lower, program.upper)]
    groups = defaultdict(list)
    for cone in program.cones:
        groups[cone.kind, cone.size].append(cone.rows)
    for (kind, size), members in groups.items():
        rows, is_matrix = np.concatenate(members), kind == "semidefinite"
        cone_set = td.PositiveSemidefinite() if is_matrix else td.SecondOrderCone()
        shape = (len(members), size, size) if is_matrix else (len(members), size)
        sets.append(td.Preimage(cone_set, program.F[rows], program.g[rows], shape=shape))
    return td.solve_qp(program.P, torch.tensor(program.q), *sets, on_failure="ignore")


def judge(name: str, program: Program, result: td.Result) -> Outcome:
    """Giving up is honest. Any other miss claims something untrue."""
    status, x = td.Status(int(result.status)), result.x.detach().numpy()
    objective = x @ (program.P @ x) / 2 + program.q @ x
    error = abs(objective - program.objective) / (1 + abs(program.objective))
    violation = _violation(program, x)
    is_rough = any(family in name for family in ROUGH_NAMES)
    if math.isnan(program.objective):
        is_right = status == td.Status.INFEASIBLE
    else:
        is_right = (
            status in (td.Status.CONVERGED, td.Status.INACCURATE)
            and error <= (ROUGH_TOLERANCE if is_rough else OBJECTIVE_TOLERANCE)
            and violation <= CONSTRAINT_TOLERANCE
        )
    verdict = "right" if is_right else "unfinished" if status == td.Status.MAX_CYCLES else "wrong"
    return Outcome(status, float(error), violation, verdict, not program.cones)


def _violation(program: Program, x: Array) -> float:
    """Each constraint's, over 1 plus its terms."""
    values = np.r_[program.A @ x, x]
    lower, upper = np.r_[program.lower, program.box_lower], np.r_[program.upper, program.box_upper]
    nearest = values.clip(lower, upper)
    terms = np.r_[abs(program.A) @ abs(x), abs(x)] + abs(nearest)
    misses = [np.max(abs(values - nearest) / (1 + terms))]
    image, terms = program.F @ x + program.g, abs(program.F) @ abs(x) + abs(program.g)
    for cone in program.cones:
        misses.append(_outside(cone, image[cone.rows]) / (1 + terms[cone.rows].max()))
    return float(np.max(misses))


def _outside(cone: Cone, point: Array) -> float:
    if not np.isfinite(point).all():
        return math.nan
    if cone.kind == "second_order":
        return float(np.linalg.norm(point[1:]) - point[0])
    matrix = point.reshape(cone.size, cone.size)
    return max(-np.linalg.eigvalsh(matrix)[0], abs(matrix - matrix.T).max())


def _with_times(outcome: Outcome, program: Program) -> Outcome:
    """Both include the set-up from SciPy's matrices."""
    form = _for_clarabel(program)
    ours = brief_seconds(partial(solve, program))
    theirs = brief_seconds(lambda: clarabel_solver(*form).solve())
    return replace(outcome, seconds=ours, clarabel_seconds=theirs)


def _for_clarabel(program: Program) -> tuple[object, ...]:
    rows = sparse.vstack([program.A, sparse.eye_array(len(program.q))], format="csr")
    lower, upper = np.r_[program.lower, program.box_lower], np.r_[program.upper, program.box_upper]
    equal = lower == upper
    above, below = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
    blocks = [rows[equal], rows[above], -rows[below]]
    bounds = [upper[equal], upper[above], -lower[below]]
    cones = [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(above.sum() + below.sum())]
    for cone in program.cones:
        if cone.kind == "semidefinite":
            i, j = np.tril_indices(cone.size)
            chosen, scales = cone.rows[i * cone.size + j], np.where(i == j, 1, math.sqrt(2))
            cones.append(clarabel.PSDTriangleConeT(cone.size))
        else:
            chosen, scales = cone.rows, np.ones(cone.size)
            cones.append(clarabel.SecondOrderConeT(cone.size))
        blocks.append(-sparse.diags_array(scales) @ program.F[chosen])
        bounds.append(scales * program.g[chosen])
    A = sparse.vstack(blocks, format="csc")
    return sparse.triu(program.P, format="csc"), program.q, A, np.concatenate(bounds), cones


def _cells(outcome: Outcome) -> list[object]:
    has_point = outcome.status != td.Status.INFEASIBLE
    return [
        outcome.status.name,
        *(f"{value:.0e}" if has_point else "" for value in (outcome.error, outcome.violation)),
        *map(figure, (1e3 * outcome.seconds, 1e3 * outcome.clarabel_seconds, outcome.ratio)),
        yes_or_no(not outcome.is_cliff),
        outcome.verdict if outcome.verdict == "right" else f"**{outcome.verdict}**",
    ]


def _summarise(outcomes: list[Outcome], errors: int) -> None:
    verdicts = Counter(outcome.verdict for outcome in outcomes)
    print(
        f"\nOf {len(outcomes) + errors}: {verdicts['right']} right, {verdicts['unfinished']} "
        f"unfinished, {verdicts['wrong']} wrong, {errors} raised an error."
    )
    if not outcomes:
        return
    right = [each.status for each in outcomes if each.is_polyhedral and each.verdict == "right"]
    inaccurate = right.count(td.Status.INACCURATE)
    print(f"Of the {len(right)} right polyhedral ones, {inaccurate} are INACCURATE.")
    print(Outcome.on_cliffs(outcomes))
