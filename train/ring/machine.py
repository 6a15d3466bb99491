"""The ring as the controllers know it: its response, its magnets and their limits."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from train.files.response import Response, read_with_units
from train.ring import lattice
from train.ring.units import Units
from train.settings import InputError, Settings


class Modes(NamedTuple):
    """The response in the coordinates of its singular value decomposition."""

    shapes: Tensor  # monitors × modes
    singular: Tensor
    response: Tensor  # modes × magnets


class Usage(NamedTuple):
    size: Tensor
    limit: Tensor


@dataclass(frozen=True)
class Machine:
    """All in float64, in µm and µrad unless a response file names other units."""

    settings: Settings
    units: Units
    response: Tensor  # monitors × magnets
    sources: Tensor  # monitors × the places where disturbances kick the beam
    fast: Tensor  # whether each magnet is a fast one
    pole: Tensor
    amplitude: Tensor
    rate: Tensor
    cells: Tensor  # cells × magnets: 1 where a magnet is on a cell's supply

    @classmethod
    def build(cls, settings: Settings, given: Response | None = None) -> "Machine":
        """Diamond-II, or the machine of `settings.response`, whose content may be given."""
        units = Units()
        if settings.response is None:
            spare = ["spare"] if settings.slow.choice == "all" else []
            magnets = lattice.elements("slow", "fast", *spare)
            matrix = lattice.orbit_response(magnets)
            sources = lattice.orbit_response(lattice.elements("quadrupole"))
            fast = _fast_mask(settings.fast.columns, default=magnets.kind == "fast")
            way_round = magnets.position / lattice.elements("end").position
        else:
            matrix, named = given or read_with_units(settings.response, settings.plane)
            if settings.ring.response_scale == 1:
                units = Units.parse(named)
            if not matrix.any():
                raise InputError(f"{settings.response}: every entry is zero")
            sources = matrix
            fast = _fast_mask(settings.fast.columns, default=np.zeros(matrix.shape[1], bool))
            way_round = _evenly_spaced(fast)

        def per_magnet(name: str) -> Tensor:
            values = getattr(settings.fast, name), getattr(settings.slow, name)
            return torch.tensor(np.where(fast, *values), dtype=torch.float64)

        ring = settings.ring
        cell = (way_round * ring.cells).astype(int)
        return cls(
            settings,
            units,
            response=torch.tensor(matrix * ring.response_scale),
            sources=torch.tensor(sources * ring.response_scale),
            fast=torch.tensor(fast),
            pole=torch.exp(-2 * torch.pi * per_magnet("bandwidth") / ring.sample_rate),
            amplitude=per_magnet("amplitude"),
            rate=per_magnet("rate"),
            cells=torch.tensor(np.unique(cell)[:, None] == cell, dtype=torch.float64),
        )

    @property
    def strength(self) -> float:
        """The squared orbit that a typical magnet makes: the scale of every weight."""
        return self.response.square().sum(0).mean().item()

    @cached_property
    def modes(self) -> Modes:
        shapes, singular, _ = torch.linalg.svd(self.response, full_matrices=False)
        return Modes(shapes, singular, shapes.T @ self.response)

    def usage(self, commands: Tensor) -> dict[str, Usage]:
        """What each kind of limit bounds, for commands (..., time, magnets) from rest."""
        moves = commands.diff(dim=-2, prepend=torch.zeros_like(commands[..., :1, :]))
        usage = {
            "amplitude": Usage(commands.abs(), self.amplitude),
            "rate": Usage(moves.abs(), self.rate),
        }
        if (supply := self.settings.ring.supply) is not None:
            usage["supply"] = Usage((commands @ self.cells.T).abs(), commands.new_tensor(supply))
        return usage

    def but(self, changes: dict[str, Any]) -> "Machine":
        """The machine under other settings, given by their dotted names. No file is read again."""
        matrix = self.response.numpy() / self.settings.ring.response_scale
        return Machine.build(self.settings.but(changes), Response(matrix, str(self.units)))

    def reweighted(self, weights: dict[str, float]) -> "Machine":
        """The same ring, with other weights in its controllers' cost."""
        return self.but({f"control.{name}": value for name, value in weights.items()})


def _fast_mask(columns: list[int] | str | None, default: np.ndarray) -> np.ndarray:
    if columns is None:
        return default
    mask = np.zeros_like(default)
    parts = columns.split(",") if isinstance(columns, str) else map(str, columns)
    for part in filter(str.strip, parts):
        match = re.fullmatch(r"\s*(\d+)\s*(?:-\s*(\d+)\s*)?", part)
        if not match or not int(match[1]) <= int(match[2] or match[1]) < len(mask):
            raise InputError(
                f"fast.columns: {part!r} is not a column or a rising range of columns "
                f"within 0-{len(mask) - 1}"
            )
        mask[int(match[1]) : int(match[2] or match[1]) + 1] = True
    return mask


def _evenly_spaced(fast: np.ndarray) -> np.ndarray:
    """A file gives no positions, so each kind's columns are taken to go once round the ring."""
    way_round = np.empty(len(fast))
    for kind in (fast, ~fast):
        way_round[kind] = (np.arange(kind.sum()) + 0.5) / max(kind.sum(), 1)
    return way_round
