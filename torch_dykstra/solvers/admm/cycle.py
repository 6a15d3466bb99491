"""The alternating direction method of multipliers (ADMM), with Anderson's extrapolation."""

from torch import Tensor

from ...linalg.samples import choose, pack, peak, widen
from ...options import Options
from ...runtime.rounding import EPS
from ..dykstra.method import Dykstra
from ..dykstra.system import State, Sweep, System
from .anderson import Anderson


class ADMM(Dykstra):
    """In consensus form, over the blocks of a cycle.

    Dykstra's cycle moves an increment by the gap between the sets. Beside a curved set it never
    quite stalls, so no jump applies, and the cycles grow with the distance to `z`. Here the
    increments move by a penalty times that gap, and each sample tunes its own penalty.
    """

    def __init__(self, system: System, options: Options, warm: bool) -> None:
        super().__init__(system, options, warm)
        z, self.warm = system.geometry.start, warm
        self.penalty = z.new_ones(len(z))
        self.aims: Tensor | None = None
        """What each block but the last projects next: `x + y / penalty`."""
        self.anderson = Anderson(z)
        self.eps = system.noise * EPS
        self.z_noise = 32 * peak(z)
        self.marks: tuple[Tensor, Tensor] | None = None

    def _aim(self, state: State) -> Tensor:
        pairs = zip(self.system.blocks[:-1], state.increments, strict=False)
        penalty = widen(self.penalty, state.u)
        return pack([state.u + b.transpose(y) / penalty for b, y in pairs])

    def cycle(self, state: State) -> Sweep:
        system, z = self.system, self.system.geometry.start
        *others, last = system.blocks
        if self.aims is None and self.warm:
            # A warm start has no multipliers for the limits, which the last block holds.
            state = state._replace(u=last.visit(state.u, state.increments[-1]).u)
        packed = self._aim(state) if self.aims is None else self.aims
        aims = packed.view(len(z), len(others), *z.shape[1:]).unbind(1)
        zeros = [y.new_zeros(()).expand_as(y) for y in state.increments]
        visits = [b.visit(aim, y) for b, aim, y in zip(others, aims, zeros, strict=False)]
        # The last block takes the objective too, and is drawn to the others' reflections.
        pull = sum(2 * visit.u - aim for visit, aim in zip(visits, aims, strict=True))
        penalty = widen(self.penalty, z)
        visits.append(last.visit((z + penalty * pull) / (1 + len(others) * penalty), zeros[-1]))
        x = visits[-1].u
        gaps = [x - visit.u for visit in visits[:-1]]
        self.aims = self.anderson.step(packed, pack(gaps))

        factors = [self.penalty] * len(others) + [1 + len(others) * self.penalty]
        increments = [
            v.increment * widen(f, v.increment) for v, f in zip(visits, factors, strict=True)
        ]
        # The last shift is z - x - Σ y: the point is exact for a z that is off by this much.
        unexplained = penalty * sum(gaps[1:], gaps[0])
        # The penalty magnifies the gaps' rounding, which is forgiven up to a few times that of z.
        noise = (factors[-1] * peak(x)).minimum(self.z_noise) * self.eps
        noise = widen(noise, z)
        shifts = [*gaps, unexplained - unexplained.clamp(-noise, noise)]
        visits = [
            visit._replace(increment=y, shift=shift)
            for visit, y, shift in zip(visits, increments, shifts, strict=True)
        ]
        end = State(x, increments).unless(self.anderson.rejected, state)
        return Sweep(state, end, list(enumerate(visits)))

    def review(self, sweep: Sweep, running: Tensor) -> State:
        """Move the penalty towards the ratio in which the increments and the points change."""
        points = pack([sweep.end.u] * (len(sweep.visits) - 1)) - self.anderson.f
        forces = pack(sweep.end.increments[:-1])
        before, self.marks = self.marks, (points, forces)
        if before is None:
            return sweep.end
        size = peak(points)
        noise = 16 * self.eps * size
        motion = peak(points - before[0]) + noise
        stiffness = (peak(forces - before[1]) + self.penalty * noise) / motion
        # One estimate of the curvature is local and the other global. Their mean is steadier.
        wished = (stiffness * peak(forces) / size).sqrt().nan_to_num(1)
        wished = wished.clamp(self.penalty / 100, self.penalty * 100).clamp(1, 1 / self.eps)
        # A change costs the extrapolation its memory, so small ones are not made.
        changed = (wished > 3 * self.penalty) | (3 * wished < self.penalty)
        self.penalty = wished.where(changed, self.penalty)
        assert self.aims is not None
        self.aims = choose(changed, self._aim(sweep.end), self.aims)
        self.anderson.forget(changed)
        return sweep.end
