"""The headline tables: our layer beside every peer."""

from collections.abc import Sequence
from typing import NamedTuple

import torch

from benchmarks.measure import (
    Run,
    Score,
    expected,
    for_each_peer,
    measure_clamp,
    measure_ours,
    measure_peer,
    our_tolerance,
)
from benchmarks.peers import PEER_TOLERANCE
from benchmarks.problems import Answer
from benchmarks.report import figure, print_heading, print_notes, print_table, yes_or_no
from benchmarks.timing import in_own_process

HEADLINE = "float64, forward and backward"
VARIANTS = {
    HEADLINE: (torch.float64, True),
    "float64, forward": (torch.float64, False),
    "float32, forward and backward": (torch.float32, True),
    "float32, forward": (torch.float32, False),
}


class Variant(NamedTuple):
    """Our layer in one precision and direction, and a plain activation's time in the same."""

    score: Score
    clamp: float


def compare(run: Run, names: Sequence[str]) -> None:
    summary = [_compare_on(run, name) for name in names]
    print_heading("Summary")
    print(f"\nMicroseconds per sample, {HEADLINE}.")
    header = ["Workload", "Ours", "Error", "torch.clamp", "Fastest peer", "Its time", "Ratio"]
    print_table([*header, "Fastest with a right gradient", "Its time", "Ratio"], summary)


def summary_row(name: str, ours: Variant, peers: dict[str, Score]) -> list[str]:
    """Our figures beside those of the fastest peer that counts, in `x` and then in both."""
    score = ours.score
    row = [name, figure(score.microseconds), f"{score.error:.1e}", figure(ours.clamp)]
    counting = {peer: s for peer, s in peers.items() if s.error <= PEER_TOLERANCE}
    sound = {peer: s for peer, s in counting.items() if s.gradient_error <= PEER_TOLERANCE}
    return [*row, *_fastest(counting, score, name), *_fastest(sound, score, name)]


def _fastest(peers: dict[str, Score], ours: Score, workload: str) -> list[str]:
    if not peers:
        return ["none", "", ""]
    name = min(peers, key=lambda peer: peers[peer].microseconds)
    ratio = f"{figure(peers[name].microseconds / ours.microseconds)}×"
    verdict = ratio if ours.error <= our_tolerance(workload) else "none: our error is too large"
    return [name, figure(peers[name].microseconds), verdict]


def _compare_on(run: Run, name: str) -> list[str]:
    print_heading(name)
    answer = in_own_process(expected, run, name)
    ours = in_own_process(_measure_variants, run, name, answer)
    print_table(
        ["Our pass", "µs per sample", "torch.clamp", "Time ÷ clamp", "Error", "Gradient error"],
        (_variant_row(label, variant) for label, variant in ours.items()),
    )

    peers, notes = for_each_peer(measure_peer, run, name, answer)
    if peers:
        header = ["Peer", "Setting", "Samples", "µs per sample", "Time ÷ ours", "Error"]
        print_table(
            [*header, "Gradient error", "Counts"],
            (_peer_row(peer, score, ours[HEADLINE].score) for peer, score in peers.items()),
        )
    print_notes(notes)
    return summary_row(name, ours[HEADLINE], peers)


def _measure_variants(run: Run, name: str, answer: Answer) -> dict[str, Variant]:
    return {
        label: Variant(measure_ours(run, name, answer, *kind), measure_clamp(run, name, *kind))
        for label, kind in VARIANTS.items()
    }


def _variant_row(label: str, variant: Variant) -> list[str]:
    score, clamp = variant
    times = map(figure, (score.microseconds, clamp, score.microseconds / clamp))
    gradient_error = f"{score.gradient_error:.1e}" if VARIANTS[label][1] else ""
    return [label, *times, f"{score.error:.1e}", gradient_error]


def _peer_row(peer: str, score: Score, ours: Score) -> list[object]:
    return [
        peer,
        score.setting,
        score.samples,
        figure(score.microseconds),
        figure(score.microseconds / ours.microseconds),
        f"{score.error:.1e}",
        f"{score.gradient_error:.1e}",
        yes_or_no(score.error <= PEER_TOLERANCE),
    ]
