"""No cliffs: hard polyhedra, one at a time, beside Clarabel."""

import copy
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from scipy import sparse

import torch_dykstra as td
from benchmarks.files import Stored, read
from benchmarks.measure import OUR_TOLERANCE, Run
from benchmarks.oracles.conic import run_clarabel
from benchmarks.problems import Array, Problems
from benchmarks.report import figure, print_heading, print_notes, print_table, yes_or_no
from benchmarks.timing import BesideClarabel, brief_seconds
from benchmarks.workloads import Workload

# The stored projections come from interior-point solvers, and are no better than this.
STORED_TOLERANCE = 1e-5


@dataclass(frozen=True)
class Outcome(BesideClarabel):
    """`error` is relative to the largest magnitude in `z` and `x`. Times are of a forward pass."""

    CLIFF_RATIO, CLIFF_SECONDS = 5, 0.02

    status: td.Status
    error: float
    tolerance: float
    finite_gradient: bool

    @property
    def verdict(self) -> str:
        """Running out of cycles is honest. Any other miss claims something untrue."""
        if self.status == td.Status.MAX_CYCLES:
            return "unfinished"
        is_answer = self.status in (td.Status.CONVERGED, td.Status.INACCURATE)
        return "right" if is_answer and self.error <= self.tolerance else "wrong"


def polyhedra(run: Run, paths: list[Path]) -> None:
    print_heading("Polyhedra")
    _report(run, ((path.stem, *stored_case(read(path))) for path in paths), STORED_TOLERANCE)


def batteries(run: Run, count: int) -> None:
    print_heading("Batteries")
    seeds = range(run.seed, run.seed + count)
    draws = {f"seed {seed}": replace(run, seed=seed).draw("battery", batch=1) for seed in seeds}
    _report(run, ((name, w, w.reference(1).x) for name, w in draws.items()), OUR_TOLERANCE)


def stored_case(stored: Stored) -> tuple[Workload, Array]:
    z, bounds = stored.z[None], (stored.lower, stored.upper)
    cotangent, box = (
        np.random.default_rng(0).normal(size=z.shape),
        (stored.box_lower, stored.box_upper),
    )
    problems = Problems.broadcast(z, cotangent, stored.A, bounds, box)
    return Workload.uncut([td.Slabs(stored.A, *bounds), td.Box(*box)], problems), stored.x[None]


def judge(workload: Workload, x: Array, tolerance: float) -> Outcome:
    z = torch.tensor(workload.z, requires_grad=True)
    result = workload.layer().solve(z)
    (gradient,) = torch.autograd.grad(result.x, z, torch.tensor(workload.cotangent))
    error = np.abs(result.x.detach().numpy() - x).max() / (np.abs([workload.z, x]).max() or 1.0)
    finite = bool(gradient.isfinite().all())
    return Outcome(td.Status(int(result.status)), float(error), tolerance, finite)


def _with_times(outcome: Outcome, workload: Workload) -> Outcome:
    (problem,) = workload.cut(1)
    assert isinstance(problem, Problems)
    form = problem.conic()
    form = form._replace(A=sparse.csc_array(form.A), b=form.b[0])
    clarabel = partial(run_clarabel, problem.z[0], problem.weights(), form)

    z = torch.tensor(workload.z)
    # Clarabel's time includes its set-up, so each of our passes has a new layer, with new sets.
    ours = brief_seconds(lambda: copy.deepcopy(workload.layer()).solve(z))
    return replace(outcome, seconds=ours, clarabel_seconds=brief_seconds(clarabel))


def _report(run: Run, cases: Iterable[tuple[str, Workload, Array]], tolerance: float) -> None:
    outcomes: dict[str, Outcome] = {}
    notes = []

    def rows() -> Iterator[list[object]]:
        for name, workload, x in cases:
            try:
                outcomes[name] = _with_times(judge(workload, x, tolerance), workload)
            except (ValueError, RuntimeError, MemoryError) as error:
                notes.append(f"{name} raised {type(error).__name__}: {error}")
            else:
                yield [name, x.size, *_cells(outcomes[name])]

    header = ["Problem", "Unknowns", "Status", "Relative error", "Forward, ms", "Clarabel, ms"]
    with run.on_backend():
        print_table([*header, "Ours ÷ Clarabel", "No cliff", "Finite gradient", "Verdict"], rows())
    print_notes(notes)
    verdicts = [outcome.verdict for outcome in outcomes.values()]
    print(
        f"\nOf {len(outcomes) + len(notes)}: {verdicts.count('right')} right, "
        f"{verdicts.count('unfinished')} unfinished, {verdicts.count('wrong')} wrong, "
        f"{len(notes)} raised an error; "
        f"{sum(outcome.finite_gradient for outcome in outcomes.values())} with a finite gradient."
    )
    if outcomes:
        worst = max(outcomes, key=lambda name: outcomes[name].ratio)
        largest = f"The largest is {figure(outcomes[worst].ratio)}, on {worst}."
        print(Outcome.on_cliffs(outcomes.values()), largest)


def _cells(outcome: Outcome) -> list[object]:
    return [
        outcome.status.name,
        f"{outcome.error:.1e}",
        *map(figure, (1e3 * outcome.seconds, 1e3 * outcome.clarabel_seconds, outcome.ratio)),
        yes_or_no(not outcome.is_cliff),
        yes_or_no(outcome.finite_gradient),
        outcome.verdict if outcome.verdict == "right" else f"**{outcome.verdict}**",
    ]
