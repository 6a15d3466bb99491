"""Time the projection layer beside its peers, and print the results as Markdown."""

import argparse
import platform
from collections.abc import Callable, Sequence
from dataclasses import fields
from functools import partial
from pathlib import Path

from benchmarks import control_loop
from benchmarks.compare import compare
from benchmarks.device import on_device, usable_device
from benchmarks.files import find_files, read, read_program
from benchmarks.growth import growth, start_up
from benchmarks.libraries import libraries
from benchmarks.measure import Run
from benchmarks.peers import PEERS
from benchmarks.polyhedra import batteries, polyhedra
from benchmarks.ratios import ratios
from benchmarks.report import hardware
from benchmarks.warm_start import warm_start
from benchmarks.workloads import WORKLOADS

NAMES = (*WORKLOADS, control_loop.NAME)
PICTURE_SUFFIXES = (".png", ".svg", ".pdf")
QUICK = {"peers": (), "checked": 4, "duration": 0.3}


def main(argv: Sequence[str] | None = None) -> None:
    parser = _parser()
    if parser.parse_args(argv).quick:
        parser.set_defaults(**QUICK)
    arguments = parser.parse_args(argv)
    if arguments.growth and platform.libc_ver()[0] != "glibc":
        parser.error("--growth reads the resident memory from Linux with glibc")
    if "grid" in arguments.workloads and not arguments.grid:
        parser.error("the grid workload needs a file: pass --grid PATH")
    asked = arguments.workloads or [name for name in NAMES if name != "grid" or arguments.grid]
    names = [name for name in asked if name in WORKLOADS]
    run = Run(**{field.name: getattr(arguments, field.name) for field in fields(Run)})

    backend = f" Our layer is on its {run.backend} back end." if run.backend else ""
    print(f"{hardware()}. Seed {run.seed}.{backend}")
    tasks = [
        (arguments.ratios and names, partial(ratios, run, names)),
        (arguments.polyhedra, partial(polyhedra, run, arguments.polyhedra)),
        (arguments.libraries, partial(libraries, run, arguments.libraries)),
        (arguments.batteries, partial(batteries, run, arguments.batteries)),
        (arguments.device, partial(on_device, run, names, arguments.device)),
        (arguments.growth, partial(growth, run, names)),
        (arguments.start_up, partial(start_up, run, names)),
        (arguments.warm_start, partial(warm_start, run, names)),
        (arguments.plot, partial(_plot, run, names, arguments.plot)),
    ]
    chosen = [task for is_asked, task in tasks if is_asked]
    for task in chosen:
        task()
    if names and not chosen:
        compare(run, names)
    if control_loop.NAME in asked and (arguments.ratios or not chosen):
        control_loop.print_filter(run)


def _plot(run: Run, names: Sequence[str], path: Path) -> None:
    from benchmarks.tradeoff import plot  # Only this task needs Matplotlib.

    plot(run, names, path)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("workloads", nargs="*", type=_workload, help=f"{', '.join(NAMES)} (default: all)")
    add("--quick", action="store_true", help="no peers, short timings, and 4 samples checked")
    add("--peers", type=_peers, default=Run.peers, help=f"none, or a list: {','.join(PEERS)}")
    add("--patient", action="store_true", help="also run a peer where it is very slow")
    add("--backend", choices=["torch"], help="run our layer without its compiled kernels")
    add("--seed", type=_seed, default=Run.seed, help="seed of the workloads (default: 0)")
    add("--batch", type=_count, help="samples in a batch, in place of each workload's own")
    add("--checked", type=_count, help="samples that the oracle solves (default: all)")
    add("--duration", type=_seconds, default=Run.duration, help="seconds per timing (default: 1)")
    add("--grid", type=_file, metavar="PATH", help="the .npz file of the grid workload")

    add = parser.add_argument_group("other tasks, which may be combined").add_argument
    add("--ratios", action="store_true", help="each workload beside its one rival and its target")
    add("--polyhedra", type=_files, metavar="PATH", help="solve an .npz file, or a folder of them")
    add("--libraries", type=_programs, metavar="PATH", help="the same for whole programs")
    add("--batteries", type=_count, metavar="N", help="solve N draws of battery beside Clarabel")
    add("--device", type=usable_device, help="check and time the routes of a device, such as cuda")
    add("--growth", action="store_true", help="growth of time and memory with the problem's size")
    add("--start-up", action="store_true", help="time to a new process's first answer")
    add("--warm-start", action="store_true", help="the saving on a sequence of nearby problems")
    add("--plot", type=_picture, metavar="PATH", help="plot error against time")
    return parser


def _require(condition: bool, text: str, expectation: str) -> None:
    if not condition:
        raise argparse.ArgumentTypeError(f"got {text!r}, expected {expectation}")


def _workload(text: str) -> str:
    _require(text in NAMES, text, f"one of {', '.join(NAMES)}")
    return text


def _peers(text: str) -> tuple[str, ...]:
    peers = () if text == "none" else tuple(text.split(","))
    _require(set(peers) <= set(PEERS), text, f"none, or some of {','.join(PEERS)}")
    return peers


def _seed(text: str) -> int:
    _require(text.isdecimal(), text, "a whole number, 0 or more")
    return int(text)


def _count(text: str) -> int:
    _require(text.isdecimal() and int(text) > 0, text, "a whole number, 1 or more")
    return int(text)


def _seconds(text: str) -> float:
    _require(text.replace(".", "", 1).isdecimal(), text, "seconds, such as 0.5")
    return float(text)


def _picture(text: str) -> Path:
    path = Path(text)
    _require(path.suffix in PICTURE_SUFFIXES, text, f"a {' or '.join(PICTURE_SUFFIXES)} file")
    _require(path.parent.is_dir(), text, "a path in a folder that exists")
    return path


def _files(text: str, reader: Callable[[Path], object] = read) -> list[Path]:
    try:
        return find_files(Path(text), reader)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from error


def _programs(text: str) -> list[Path]:
    return _files(text, read_program)


def _file(text: str) -> Path:
    _require(Path(text).is_file(), text, "an .npz file")
    return _files(text)[0]
