"""A workload, stated twice: as sets for the layer, and as plain arrays for everyone else."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

import torch_dykstra as td
from benchmarks.oracles import conic
from benchmarks.problems import Answer, Array, Points


@dataclass(frozen=True)
class Piece:
    """Problems of one shape. Row `i` of `entries` places a sample's `i`th in the flat sample.

    Any further unknowns of a problem are auxiliary.
    """

    problems: Points
    entries: NDArray[np.intp]


@dataclass(frozen=True)
class Workload:
    """The layer gets `z` and `sets` whole. Peers get them cut into independent problems."""

    z: Array
    cotangent: Array
    sets: list[td.ConvexSet]
    pieces: list[Piece]
    oracle: Callable[[Any], Answer] = conic.reference
    divergence: td.Divergence | None = None

    @classmethod
    def uncut(
        cls, sets: list[td.ConvexSet], problems: Points, shape: Sequence[int] = (), **more: Any
    ) -> "Workload":
        """One problem for each sample. `shape` is the layer's view of one, if it has another."""
        shape = shape or problems.z.shape[1:]
        entries = np.arange(np.prod(shape))[None]
        z, cotangent = (
            _leading(array, entries).reshape(-1, *shape)
            for array in (problems.z, problems.cotangent)
        )
        return cls(z, cotangent, sets, [Piece(problems, entries)], **more)

    def layer(self, **options: Any) -> td.DykstraProjection:
        return td.DykstraProjection(*self.sets, divergence=self.divergence, **options)

    def reference(self, samples: int) -> Answer:
        """The oracle's answer for the first samples."""
        return self.join([self.oracle(problems) for problems in self.cut(samples)])

    def cut(self, samples: int) -> list[Points]:
        """The problems that make up the first samples."""
        return [piece.problems[: samples * len(piece.entries)] for piece in self.pieces]

    def join(self, answers: Sequence[tuple[ArrayLike, ArrayLike]]) -> Answer:
        """The answers to what `cut` gave, laid out like `z`."""
        order = np.argsort(np.concatenate([piece.entries.ravel() for piece in self.pieces]))

        def joined(arrays: Sequence[ArrayLike]) -> Array:
            columns = [
                _leading(np.asarray(array), piece.entries).reshape(-1, piece.entries.size)
                for array, piece in zip(arrays, self.pieces, strict=True)
            ]
            return np.hstack(columns)[:, order].reshape(-1, *self.z.shape[1:])

        return Answer(*map(joined, zip(*answers, strict=True)))


def _leading(array: Array, entries: NDArray[np.intp]) -> Array:
    """Each problem's unknowns, flat and without the auxiliary ones."""
    return array.reshape(len(array), -1)[:, : entries.shape[1]]
