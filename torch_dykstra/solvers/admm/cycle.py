"""A cycle of ADMM, and the tuning of its penalty."""

from typing import NamedTuple

from torch import Tensor

from ...linalg.samples import choose, pack, peak, widen
from ...options import Options
from ...runtime.rounding import EPS
from ..dykstra.blocks import Visit
from ..dykstra.methods import Dykstra
from ..dykstra.system import State, Sweep, System
from .anderson import Anderson

_POINT_ROUNDING = 16
"""Roundings of the points. A motion below this says nothing about the curvature."""
_LARGEST_CHANGE = 100
"""The factor by which one review may move the penalty."""
_LEAST_CHANGE = 3
"""A change costs the extrapolation its memory, so one by a smaller factor is not made."""


class _Snapshot(NamedTuple):
    """Of every block but the last, at a review."""

    points: Tensor
    increments: Tensor


class ADMM(Dykstra):
    """Dykstra's cycle moves an increment by the gap between the sets. This one moves it by a
    penalty times that gap.

    Beside a curved set Dykstra's cycle never quite stalls, so no jump applies, and its cycles grow
    with the distance to `z`. Here the penalty grows instead.
    """

    def __init__(self, system: System, options: Options, is_warm: bool) -> None:
        super().__init__(system, options, is_warm)
        z = system.geometry.start
        self.is_warm = is_warm
        self.penalty = z.new_ones(len(z))
        self.inputs: Tensor | None = None
        """What each block but the last projects next, packed."""
        self.anderson = Anderson(z)
        self.eps = system.noise * EPS
        self.snapshot: _Snapshot | None = None

    def cycle(self, state: State) -> Sweep:
        if self.inputs is None:
            state = self._with_limits(state)
            self.inputs = self._inputs_at(state)
        visits, last = self._project(self.inputs, state)
        x = last.u
        residuals = [x - visit.u for visit in visits]
        self.inputs = self.anderson.step(self.inputs, pack(residuals))

        # The stopping rule reads the shifts: the primal residuals, and z - x - Σ y.
        dual_residual = widen(self.penalty, x) * sum(residuals[1:], residuals[0])
        last_weight = 1 + len(visits) * self.penalty
        visits = [_scaled(v, self.penalty, r) for v, r in zip(visits, residuals, strict=True)]
        visits.append(_scaled(last, last_weight, dual_residual))
        end = State(x, [visit.increment for visit in visits])
        return Sweep(state, end.unless(self.anderson.is_rejected, state), list(enumerate(visits)))

    def _with_limits(self, state: State) -> State:
        """A warm start has no increments for the limits, so their block, the last, is visited."""
        if not self.is_warm:
            return state
        return state._replace(u=self.system.blocks[-1].visit(state.u, state.increments[-1]).u)

    def _inputs_at(self, state: State) -> Tensor:
        pairs = zip(self.system.blocks[:-1], state.increments[:-1], strict=True)
        penalty = widen(self.penalty, state.u)
        return pack([state.u + block.transpose(y) / penalty for block, y in pairs])

    def _project(self, packed: Tensor, state: State) -> tuple[list[Visit], Visit]:
        """The last block takes the objective too, and is drawn to the others' reflections."""
        z = self.system.geometry.start
        *others, last = self.system.blocks
        *zeros, last_zero = [y.new_zeros(()).expand_as(y) for y in state.increments]
        inputs = packed.view(len(z), len(others), *z.shape[1:]).unbind(1)
        visits = [block.visit(v, y) for block, v, y in zip(others, inputs, zeros, strict=True)]
        reflections = sum(2 * visit.u - v for visit, v in zip(visits, inputs, strict=True))
        penalty = widen(self.penalty, z)
        mean = (z + penalty * reflections) / (1 + len(others) * penalty)
        return visits, last.visit(mean, last_zero)

    def review(self, sweep: Sweep, running: Tensor) -> State:
        """Move the penalty towards the ratio in which the increments and the points change."""
        x, increments = sweep.end
        points = pack([x] * (len(increments) - 1)) - self.anderson.residual
        before = self.snapshot
        self.snapshot = _Snapshot(points, pack(increments[:-1]))
        if before is None:
            return sweep.end
        wanted = self._curvature(before, self.snapshot)
        wanted = wanted.clamp(self.penalty / _LARGEST_CHANGE, self.penalty * _LARGEST_CHANGE)
        wanted = wanted.clamp(1, 1 / self.eps)
        changes = (wanted > _LEAST_CHANGE * self.penalty) | (_LEAST_CHANGE * wanted < self.penalty)
        self.penalty = wanted.where(changes, self.penalty)
        assert self.inputs is not None
        self.inputs = choose(changes, self._inputs_at(sweep.end), self.inputs)
        self.anderson.forget(changes)
        return sweep.end

    def _curvature(self, before: _Snapshot, now: _Snapshot) -> Tensor:
        """Increments per unit of the points: in their changes (local), and in their sizes (global).

        The geometric mean of the two is steadier than either.
        """
        size = peak(now.points)
        noise = _POINT_ROUNDING * self.eps * size
        motion = peak(now.points - before.points) + noise
        local = (peak(now.increments - before.increments) + self.penalty * noise) / motion
        return (local * peak(now.increments) / size).sqrt().nan_to_num(1)


def _scaled(visit: Visit, weight: Tensor, shift: Tensor) -> Visit:
    """The visit in Dykstra's terms: one of this weight has that many times its normal."""
    return visit._replace(increment=visit.increment * widen(weight, visit.increment), shift=shift)
