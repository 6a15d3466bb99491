"""The condensed MPC problem, ½ uᵀ J u + qᵀ u, applied through its structure.

A plan (..., horizon, magnets) holds each command less the last one sent. Such offsets are as
small as the rate limits, so float32 resolves them however large the commands are.
"""

import torch
from torch import Tensor, nn

from train.ring.loop import Estimate
from train.ring.machine import Machine


class Cost(nn.Module):
    """Half the sum of the squared orbit errors, the weighted moves and the weighted commands.

    The orbit is scored after each command of the plan, and once more `terminal_delay` samples
    later, since the horizon is too short to show what a slow magnet will do. That last score
    counts the weak modes only: the strong ones can still be corrected when the time comes.
    """

    response: Tensor
    influence: Tensor
    pulse: Tensor
    kind: Tensor
    decay: Tensor
    weight: Tensor
    times: Tensor
    own: Tensor

    def __init__(self, machine: Machine) -> None:
        super().__init__()
        control = machine.settings.control
        self.horizon = horizon = control.horizon
        self.move_weight = control.move_weight * machine.strength
        self.effort_weight = control.effort_weight * machine.strength

        starts = torch.arange(horizon, dtype=torch.float64)
        times = torch.cat([starts + 1, starts[-1:] + 1 + control.terminal_delay])[:, None]
        weight = torch.ones_like(times * machine.modes.singular)
        corner = control.terminal_corner * machine.strength
        weight[-1] = control.terminal_weight**0.5 * corner / (machine.modes.singular**2 + corner)
        # A command is a step up at its own time, and a step down when the next one comes.
        poles = torch.stack([machine.pole.max(), machine.pole.min()])
        step = 1 - poles[:, None, None] ** (times - starts).clamp(min=0)
        pulse = -step.diff(append=torch.zeros_like(step[..., :1]))
        identity = torch.eye(horizon, dtype=torch.float64)
        difference = identity.diff(dim=0, prepend=0 * identity[:1])
        buffers = {
            "response": machine.modes.response,
            "influence": machine.modes.response.T,  # Products are quicker with a copy of its own.
            "pulse": pulse,  # the two kinds of magnet × scored times × commands
            "kind": machine.pole != poles[0],
            "decay": machine.pole**times - 1,
            "weight": weight,
            "times": times,
            "own": self.move_weight * difference.T @ difference + self.effort_weight * identity,
        }
        for name, value in buffers.items():
            self.register_buffer(name, value.float().contiguous(), persistent=False)

    def forward(self, plan: Tensor, estimate: Estimate) -> Tensor:
        """The cost of each plan, with its constant term."""
        errors = self.free_errors(estimate) + self._errors(plan)
        moves = plan.diff(dim=-2, prepend=torch.zeros_like(plan[..., :1, :]))
        commands = plan + estimate.command.to(plan.dtype)[..., None, :]
        terms = (errors, 1.0), (moves, self.move_weight), (commands, self.effort_weight)
        return torch.stack([w * term.square().sum((-2, -1)) for term, w in terms]).sum(0) / 2

    def relative(self, plan: Tensor, estimate: Estimate) -> Tensor:
        """The cost as a share of that of holding still, so that quiet states count as well."""
        holding = self(torch.zeros_like(plan), estimate)
        return self(plan, estimate) / torch.where(holding > 0, holding, 1)

    def free_errors(self, estimate: Estimate) -> Tensor:
        """The weighted orbit at each scored time, if the last command is held."""
        settling = (self.decay * estimate.lag[..., None, :]) @ self.influence
        drifted = estimate.orbit[..., None, :].addcmul(self.times, estimate.drift[..., None, :])
        return self.weight * (drifted + settling)

    def linear(self, estimate: Estimate) -> Tensor:
        """q, shaped like a plan."""
        pull = self._errors_adjoint(self.free_errors(estimate))
        return pull.add(estimate.command.to(pull.dtype)[..., None, :], alpha=self.effort_weight)

    def hessian(self, plan: Tensor) -> Tensor:
        """J times a plan."""
        return self._errors_adjoint(self._errors(plan)) + self.own @ plan

    def restricted(self, shapes: Tensor) -> Tensor:
        """J in float64, for plans in which each magnet mixes the columns of `shapes`."""
        shapes, response = shapes.double(), self.response.double()
        fields = (self.pulse.double() @ shapes)[self.kind.long()]
        errors = torch.einsum("tm,mn,nts->tmsn", self.weight.double(), response, fields)
        errors = errors.flatten(2).flatten(0, 1)
        own = shapes.T @ self.own.double() @ shapes
        return errors.T @ errors + own.kron(torch.eye(response.shape[1]))

    def eigenvalues(self) -> tuple[float, float]:
        """Bounds on the eigenvalues of J."""
        # Power iteration approaches the largest from below, hence the margin.
        vector = torch.randn(
            self.horizon, len(self.kind), generator=torch.Generator().manual_seed(0)
        )
        for _ in range(100):
            vector = self.hessian(vector / vector.norm())
        return torch.linalg.eigvalsh(self.own.double())[0].item(), 1.02 * vector.norm().item()

    def _errors(self, plan: Tensor) -> Tensor:
        fields = self._by_kind(self.pulse, plan)
        return self.weight * (fields @ self.influence)

    def _errors_adjoint(self, errors: Tensor) -> Tensor:
        return self._by_kind(self.pulse.mT, (self.weight * errors) @ self.response)

    def _by_kind(self, filters: Tensor, series: Tensor) -> Tensor:
        """Each magnet's series in time, through the filter for its kind."""
        both = filters.reshape(-1, filters.shape[-1]).expand(*series.shape[:-2], -1, -1) @ series
        slow, fast = both.chunk(2, dim=-2)
        return slow.lerp(fast, self.kind)
