"""The other layers and solvers, and the form in which each meets each workload.

Each has a module whose `prepare(problems, effort, **settings)` does the set-up and returns a pass.
"""

from dataclasses import dataclass, field
from importlib import import_module
from importlib.util import find_spec

from benchmarks.problems import Points
from benchmarks.timing import Pass

TOLERANCES = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9, 1e-10, 1e-12)
ITERATIONS = (10, 20, 30, 40, 50, 70, 100, 140, 200, 280, 400, 560, 800, 1120, 1600, 3200)
PEER_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Form:
    """How many samples a peer runs (`None`: all), and the effort from which it works upward."""

    samples: int | None
    first_effort: float
    settings: dict[str, object] = field(default_factory=dict)
    is_slow: bool = False


@dataclass(frozen=True)
class Peer:
    """A peer, with its efforts from the cheapest up.

    It has no form for a workload that it cannot state, or that is far too large for it. It counts
    if its error is within `tolerance`. If it `is_always_exact`, its efforts are in no order.
    One that `is_serial` has its time divided by the number of threads.
    """

    package: str
    effort_name: str
    efforts: tuple[float, ...]
    forms: dict[str, Form]
    settings: dict[str, object] = field(default_factory=dict)
    tolerance: float = PEER_TOLERANCE
    is_always_exact: bool = False
    is_serial: bool = False

    def reason_to_skip(self, workload: str, patient: bool) -> str | None:
        if find_spec(self.package) is None:
            return "it is not installed"
        if self.forms[workload].is_slow and not patient:
            return "it needs many seconds a sample here (--patient runs it)"
        return None

    def prepare(self, problems: Points, form: Form, effort: float) -> Pass:
        module = import_module(f"{__name__}.{self.package}")
        return module.prepare(problems, effort, **self.settings, **form.settings)


def _pinet(iterations: int, sigma: float, backward_iterations: int) -> Form:
    """Πnet has no stopping rule, so its iterations must suit the whole batch.

    `sigma` needed the fewest iterations in a sweep from 0.01 to 1. `backward_iterations` is low, in
    Πnet's favour: it leaves the gradient about 10% off.
    """
    return Form(None, iterations, {"sigma": sigma, "backward_iterations": backward_iterations})


PEERS = {
    "moreau-active-set": Peer(
        "moreau",
        "tol",
        TOLERANCES,
        # A looser tolerance makes an active-set method no faster.
        {
            "actuators": Form(16, 1e-6),
            "coupled": Form(2, 1e-6),
            "dense": Form(256, 1e-6),
            "small": Form(None, 1e-6),
            "single": Form(None, 1e-6),
            "turnover": Form(None, 1e-6),
            "grid": Form(4, 1e-6),
        },
        {"solver": "active_set"},
    ),
    "moreau-ipm": Peer(
        "moreau",
        "tol",
        TOLERANCES,
        {
            "actuators": Form(4, 1e-5),
            "coupled": Form(4, 1e-5),
            "dense": Form(32, 1e-5),
            "small": Form(None, 1e-6),
            "single": Form(None, 1e-3),
            "sparse": Form(2, 1e-7),
            "portfolio": Form(None, 1e-4),
            "turnover": Form(None, 1e-3),
            "friction": Form(None, 1e-5),
            "thrust": Form(None, 1e-4),
            "grid": Form(16, 1e-6),
            "battery": Form(None, 1e-6),
        },
        {"solver": "ipm"},
    ),
    "qpth": Peer(
        "qpth",
        "eps",
        TOLERANCES,
        {
            "actuators": Form(2, 1e-4),
            "coupled": Form(1, 1e-4, is_slow=True),
            "dense": Form(64, 1e-3),
            "small": Form(2048, 1e-3),
            "single": Form(None, 1e-3),
        },
    ),
    "cvxpylayers": Peer(
        "cvxpylayers",
        "tol",
        # Below 1e-8, SCS runs out its iterations, which takes minutes.
        TOLERANCES[:8],
        {
            "actuators": Form(1, 1e-4, {"solver": "SCS", "mode": "dense"}),
            "coupled": Form(1, 1e-7, {"solver": "Clarabel", "mode": "lsqr"}),
            "dense": Form(16, 1e-2, {"solver": "SCS", "mode": "dense"}),
            "small": Form(256, 1e-4, {"solver": "SCS", "mode": "dense"}),
            "single": Form(None, 1e-4, {"solver": "SCS", "mode": "dense"}),
            "sparse": Form(2, 1e-8, {"solver": "Clarabel", "mode": "lsqr"}, is_slow=True),
        },
    ),
    "proxsuite": Peer(
        "proxsuite",
        "eps",
        TOLERANCES,
        {
            "actuators": Form(2, 1e-6),
            "coupled": Form(2, 1e-4),
            "dense": Form(64, 1e-3),
            "small": Form(512, 1e-6),
            "single": Form(None, 1e-6),
        },
    ),
    "pinet": Peer(
        "pinet",
        "iterations",
        ITERATIONS,
        {
            "actuators": _pinet(100, 0.03, 25),
            "coupled": _pinet(100, 0.05, 10),
            "dense": _pinet(30, 0.15, 5),
            "small": _pinet(280, 0.05, 25),
            "single": _pinet(30, 0.05, 25),
        },
    ),
    "clarabel": Peer(
        "clarabel", "tol", TOLERANCES, {"inequality": Form(None, 1e-2)}, is_serial=True
    ),
    "entmax": Peer(
        "entmax", "k", (4, 8, 16, 32, 64), {"sparsemax": Form(None, 4)}, is_always_exact=True
    ),
    "sinkhorn-loop": Peer(
        "torch",
        "marginals",
        (1e-5, 3e-6, 1e-6, 3e-7),
        {
            "sinkhorn": Form(None, 1e-5),
            "sinkhorn-small": Form(None, 1e-5),
            "sinkhorn-peaked": Form(None, 3e-7),
        },
        tolerance=1e-6,
    ),
}
