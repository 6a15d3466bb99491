"""The workloads by name. Each takes a seed, and then its sizes as keywords."""

from collections.abc import Callable
from functools import partial

from benchmarks.workloads import applications, synthetic
from benchmarks.workloads.workload import Workload

WORKLOADS: dict[str, Callable[..., Workload]] = {
    "actuators": synthetic.actuators,
    "coupled": synthetic.coupled,
    "dense": synthetic.dense,
    "small": synthetic.small,
    "single": synthetic.single,
    "sparse": synthetic.sparse,
    "sparsemax": applications.sparsemax,
    "sinkhorn": applications.sinkhorn,
    "sinkhorn-small": partial(applications.sinkhorn, batch=4096, size=4),
    "sinkhorn-peaked": partial(applications.sinkhorn, scale=10),
    "portfolio": applications.portfolio,
    "turnover": applications.turnover,
    "friction": applications.friction,
    "thrust": applications.thrust,
    "correlation": applications.correlation,
    "correlation-large": partial(applications.correlation, batch=1, size=200),
    "inequality": applications.inequality,
    "grid": applications.grid,
    "battery": applications.battery,
}
CURVED = ("portfolio", "friction", "thrust", "correlation", "correlation-large", "inequality")
