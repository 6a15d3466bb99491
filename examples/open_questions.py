"""Measurements for Vestini and Kempf's four open questions: see docs/studies/open-questions.md.

python examples/open_questions.py [1 2 3 4]
"""

import math
import sys
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

import torch_dykstra as td

BUDGET = 1000
LINE = td.Hyperplanes([[0.5, 1.0]], [1.0])
Row = dict[str, Any]


def polyhedra(n: int, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Points, and for each of them 2n random halfspaces with unit rows and an interior."""
    draw: dict[str, Any] = {"generator": torch.Generator().manual_seed(n), "dtype": torch.float64}
    A = torch.nn.functional.normalize(torch.randn(count, 2 * n, n, **draw), dim=-1)
    return 5 * torch.randn(count, n, **draw), A, 0.1 + torch.rand(count, 2 * n, **draw)


def excess(x: Tensor, A: Tensor, b: Tensor) -> Tensor:
    return (A @ x[..., None])[..., 0] - b


def switching(z: Tensor, A: Tensor, b: Tensor, reading: str, slack: float) -> Tensor:
    """The paper's section 7: β = 1 for a cycle that starts feasible, and for the first; else 0.

    Under the reading "frozen", β is that of their equation 14, so β = 0 stops the increments from
    changing. Under "tracked", β = 0 is a plain projection whose move is added to the increment.
    """
    x, increments, beta = z, torch.zeros_like(b), torch.ones_like(b[:, 0])
    for _ in range(BUDGET):
        for i, row in enumerate(A.unbind(1)):
            handed = increments[:, i] * (beta if reading == "tracked" else 1)
            move = ((row * x).sum(-1) + handed - b[:, i]).relu() - handed
            x = x - move[:, None] * row
            increments[:, i] += move * (1 if reading == "tracked" else beta)
        beta = (excess(x, A, b) <= slack).all(-1).double()
    return x


def median_cycles(result: td.Result) -> int:
    return int(result.cycles.median())


def generalisation(sizes: tuple[int, ...] = (2, 5, 20), count: int = 200) -> Iterator[Row]:
    """1. How often each hybrid ends more than 1e-3 from the projection, and the median cycles."""
    for n in sizes:
        z, A, b = polyhedra(n, count)
        exact = td.project(z, td.Halfspaces(A, b))
        points = {
            f"{reading}, slack {slack:g}": switching(z, A, b, reading, slack)
            for reading in ("frozen", "tracked")
            for slack in (0, 1e-9)
        }
        methods: tuple[Any, ...] = ("dykstra", "fast_forward", "hybrid")
        results = {
            m: td.solve(z, td.Halfspaces(A, b), method=m, max_cycles=BUDGET) for m in methods
        }
        points |= {method: result.x for method, result in results.items()}
        wrong = {name: int(((x - exact).norm(dim=-1) > 1e-3).sum()) for name, x in points.items()}
        cycles = {f"{method} cycles": median_cycles(result) for method, result in results.items()}
        yield {"dimension": n, **wrong, **cycles}


def screening(sizes: tuple[int, ...] = (2, 5, 20), count: int = 200) -> Iterator[Row]:
    """2. Over 100 of Dykstra's cycles: which rows must be looked at to know if x is feasible?"""
    for n in sizes:
        z, A, b = polyhedra(n, count)
        x, increments, room = z, torch.zeros_like(b), torch.zeros_like(b)
        fooled = torch.zeros(count, dtype=torch.bool)
        active = looked = missed = 0
        for _ in range(100):
            before = x
            for i, row in enumerate(A.unbind(1)):
                updated = ((row * x).sum(-1) + increments[:, i] - b[:, i]).relu()
                x = x - (updated - increments[:, i])[:, None] * row
                increments[:, i] = updated
            over = excess(x, A, b)
            broken = over > 1e-9
            fooled |= broken.any(-1) & ~(broken & (increments > 0)).any(-1)
            # A row that had room to spare cannot break until x has travelled that far.
            room = room - (x - before).norm(dim=-1, keepdim=True)
            look = room <= 1e-9
            room = torch.where(look, -over, room)
            active += int((increments > 0).sum())
            looked += int(look.sum())
            missed += int((broken & ~look).sum())
        yield {
            "dimension": n,
            "rows active, %": round(active / b.numel()),
            "problems fooled by active rows": int(fooled.sum()),
            "rows checked by distance, %": round(looked / b.numel()),
            "violations missed by distance": missed,
        }


class RoundedBox(td.ConvexSet):
    """The box [-1, 1]², with arcs for corners."""

    def __init__(self, radius: float) -> None:
        super().__init__()
        self.radius = radius

    def project(self, z: Tensor) -> Tensor:
        core = z.clamp(self.radius - 1, 1 - self.radius)
        return core + td.Ball(self.radius).project(z - core)


def faceted_box(radius: float, facets: int) -> td.Halfspaces:
    """The same, with tangents in place of each arc."""
    angles = torch.arange(4 * (facets + 1), dtype=torch.float64) * math.pi / 2 / (facets + 1)
    A = torch.stack([angles.cos(), angles.sin()], -1)
    return td.Halfspaces(A, (1 - radius) * A.abs().sum(-1) + radius)


def rounding(far: float = -200) -> Iterator[Row]:
    """3. Cycles of "dykstra" on the line and each box, and how far the answer moves at a corner."""
    boxes = {
        "sharp": td.Box(-1.0, 1.0),
        "arcs, radius 0.2": RoundedBox(0.2),
        "arcs, radius 0.8": RoundedBox(0.8),
        "5 facets, radius 0.2": faceted_box(0.2, 5),
        "5 facets, radius 0.8": faceted_box(0.8, 5),
    }
    starts = torch.tensor([[-10, 10], [far, 10]], dtype=torch.float64)
    beyond = torch.tensor([10, -1], dtype=torch.float64)  # Its projection is the end (1, 0.5).
    for name, box in boxes.items():
        near, distant = td.solve(starts, box, LINE, method="dykstra").cycles.tolist()
        shift = (td.project(beyond, box, LINE) - td.project(beyond, boxes["sharp"], LINE)).norm()
        corner = (box.project(beyond.new_full((2,), 10)) - 1).norm()
        yield {
            "box": name,
            "cycles from (-10, 10)": near,
            f"cycles from ({far}, 10)": distant,
            "answer moved, from (10, -1)": round(float(shift), 3),
            "corner cut off": round(float(corner), 3),
        }


def step_size(sizes: tuple[int, ...] = (5, 20), count: int = 200) -> Iterator[Row]:
    """4. Median cycles for each step size, and how many problems are unfinished after 1,000."""
    choices: dict[str, Any] = {
        f"beta={beta}": {"method": "dykstra", "beta": beta} for beta in (0.5, 1, 1.3, 1.7, 2.2)
    }
    choices |= {method: {"method": method} for method in ("accelerated", "auto")}
    start = torch.tensor([-10, 10], dtype=torch.float64)
    for name, options in choices.items():
        alone = td.solve(start, td.Box(-1.0, 1.0), LINE, max_cycles=BUDGET, **options)
        row = {"setting": name, "line and box": int(alone.cycles)}
        for n in sizes:
            z, A, b = polyhedra(n, count)
            result = td.solve(z, td.Halfspaces(A, b), max_cycles=BUDGET, **options)
            row[f"{n}-D cycles"] = median_cycles(result)
            row[f"{n}-D unfinished"] = int((~result.converged).sum())
        yield row


if __name__ == "__main__":
    questions: dict[str, Any] = {"1": generalisation, "2": screening, "3": rounding, "4": step_size}
    chosen = sys.argv[1:] or list(questions)
    if not set(chosen) <= set(questions):
        sys.exit("the questions are 1, 2, 3 and 4")
    for number in chosen:
        rows = list(questions[number]())
        print(f"\n{questions[number].__doc__}\n")
        for cells in (rows[0], ["---"] * len(rows[0]), *(row.values() for row in rows)):
            print("|", " | ".join(map(str, cells)), "|")
