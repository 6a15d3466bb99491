"""The network: the clipped controller with learned gains, a hidden layer, and the projection."""

from functools import partial
from typing import Literal, NamedTuple, Self

import torch
from torch import Tensor, nn

import torch_dykstra as td
from train.controllers.baselines import regularised_inverse
from train.controllers.tuning import Parameters
from train.ring.limits import Limits
from train.ring.loop import Controller, Estimate
from train.ring.machine import Machine

Ending = Literal["layer", "clip", "none"]

KNOTS = 8
WEAKEST = 1e-4  # Modes weaker than this share of the strongest have the same gains.
# Where training starts. At a much higher gain the loop is chaotic, and its gradient is noise.
SOFT_GAIN = {"layer": 4.0, "clip": 4.0, "none": 0.5}
SOFT_LEAD = 0.4  # of a magnet's time constant
SOFT_HANDOVER = 0.7


class Weights(NamedTuple):
    """The parameters, folded into what a decision multiplies by."""

    gains: tuple[Tensor, ...]  # for each kind, features × modes
    hidden: list[tuple[Tensor, Tensor]]  # per magnet; (kinds · strong modes) × magnets


class Network(nn.Module):
    """From the observer's estimate to each magnet's next move.

    The features of a mode are its error, its drift, and what each kind of magnet, slow or fast,
    has yet to add to it. Each kind weighs them in its own way, and the clipped controller's
    inverse turns the sums into moves. A hidden layer saturates the moves, and hands what they
    lose in the strong modes over to the other magnets. The `ending` then applies the limits.

    A gain is a piecewise linear function of its mode's log singular value, so there are few to
    learn. As built, the network asks for just what the `tuned` clipped controller does.
    """

    start: Tensor

    def __init__(self, machine: Machine, tuned: Parameters, ending: Ending = "layer") -> None:
        super().__init__()
        spec = machine.settings.network
        self.tuned, self.ending, self.limits = tuned, ending, Limits(machine)
        self.project = td.DykstraProjection(gradient=spec.gradient)

        _, self.kind = machine.fast.unique(return_inverse=True)
        of_kind = nn.functional.one_hot(self.kind).T.bool()
        self.members = [mask.nonzero()[:, 0] for mask in of_kind]
        self.places = torch.cat(self.members).argsort()
        self.poles = torch.stack([machine.pole[each[0]] for each in self.members])
        # Cells × their magnets. A short cell is filled up with one more magnet, which cannot move.
        cells, magnets = [cell.nonzero()[:, 0] for cell in machine.cells], len(self.kind)
        self.seats = nn.utils.rnn.pad_sequence(cells, batch_first=True, padding_value=magnets)
        self.seat_of = self.seats.flatten().argsort()[:magnets]
        self.knots = _knots(machine.modes.singular)

        response = machine.modes.response.float()
        inverse = regularised_inverse(machine, tuned["regularisation"], tuned["slow_share"]).float()
        self.to_modes = [response.T[each] for each in self.members]
        self.to_magnets = [-inverse[:, each] for each in self.members]
        self.to_strong = (response[: spec.modes] * of_kind[:, None]).flatten(0, 1).T.contiguous()
        self.from_strong = inverse[: spec.modes]

        kinds, knots = len(of_kind), len(self.knots)
        self.register_buffer("start", self._gains(tuned["gain"], least_lead=0))
        # Logarithms of factors on `start`: for all of a kind's features, and for each.
        self.kind_gains = nn.Parameter(torch.zeros(kinds, 1, knots))
        self.feature_gains = nn.Parameter(torch.zeros(kinds, 2 + kinds, knots))
        self.handover = nn.Parameter(torch.zeros(spec.layers, kinds, kinds, knots))  # from, to
        self.retreat = nn.Parameter(torch.zeros(spec.layers, kinds))

    @torch.no_grad()
    def soften(self) -> Self:
        """Go to where training starts: a low gain, and a lead that suits each kind's lag."""
        gain = min(self.tuned["gain"], SOFT_GAIN[self.ending])
        self.start.copy_(self._gains(gain, least_lead=SOFT_LEAD))
        self.handover[..., -1] = SOFT_HANDOVER * torch.eye(len(self.poles))
        return self

    def controller(self) -> Controller:
        """The network as it is now, with its weights worked out once for every decision."""
        gains = self.start * ((self.kind_gains + self.feature_gains) @ self.knots).exp()
        shares = (self.handover @ self.knots[:, : len(self.from_strong)])[:, :, self.kind]
        handovers = (shares.mT * self.from_strong).flatten(1, 2)
        hidden = zip(-self.retreat[:, self.kind] / 2, handovers, strict=True)
        return partial(self._decide, Weights(gains.unbind(), [*hidden]))

    def _decide(self, weights: Weights, estimate: Estimate) -> Tensor:
        lags = (
            estimate.lag.index_select(1, members) @ matrix
            for members, matrix in zip(self.members, self.to_modes, strict=True)
        )
        features = torch.cat([estimate.orbit, estimate.drift, *lags], 1)
        features = features.unflatten(1, weights.gains[0].shape)
        moves = [
            (gains * features).sum(1) @ matrix
            for gains, matrix in zip(weights.gains, self.to_magnets, strict=True)
        ]
        move = torch.cat(moves, 1).index_select(1, self.places)

        lower, upper = self.limits.reach(estimate.command)
        for own, handover in weights.hidden:
            lost = move - move.clamp(lower, upper)
            move = move.addcmul(own, lost).addmm(lost @ self.to_strong, handover)

        if self.ending != "layer":
            return self.limits.clip(move, estimate.command) if self.ending == "clip" else move
        if self.limits.supply is None:
            # The exported layer's status checks would take longer than the clamp that it is here.
            if torch.onnx.is_in_onnx_export():
                return move.clamp(lower, upper)
            return self.project(move, td.Box(lower, upper))
        return self._project_by_cell(move, lower, upper, estimate.command)

    def _project_by_cell(self, move: Tensor, lower: Tensor, upper: Tensor, last: Tensor) -> Tensor:
        """No magnet is on two supplies, so each cell is a sample of its own: a box with one row."""
        move, lower, upper = (
            nn.functional.pad(x, (0, 1))[:, self.seats] for x in (move, lower, upper)
        )
        low, high = (room[..., None] for room in self.limits.headroom(last))
        supply = td.Slabs(move.new_ones(1, self.seats.shape[1]), low, high)
        return self.project(move, td.Box(lower, upper), supply).flatten(1)[:, self.seat_of]

    def _gains(self, gain: float, least_lead: float) -> Tensor:
        """Those of a clipped controller that looks at least so many time constants ahead."""
        lead = (-least_lead / self.poles.log()).clamp(min=self.tuned["lead"])[:, None]
        return (
            gain
            * torch.cat([torch.ones_like(lead), lead, self.poles**lead - 1], 1)[..., None].float()
        )


def _knots(singular: Tensor) -> Tensor:
    """Hat functions over the modes, and then a constant: (KNOTS + 1) × modes."""
    depth = (singular / singular[0]).clamp(min=WEAKEST).log()
    place = (KNOTS - 1) * depth / depth[-1].clamp(max=-1)
    hats = (1 - (place - torch.arange(KNOTS)[:, None]).abs()).relu()
    return torch.cat([hats, torch.ones_like(hats[:1])]).float()
