"""Derive `diamond_ii.csv` from the lattice that Diamond Light Source publishes.

In a virtual environment of its own:

    pip install accelerator-toolbox matplotlib
    pip download --no-deps atip==1.0.0 pytac==2.0.0
    python derive_lattice.py atip-1.0.0-*.whl pytac-2.0.0-*.whl > diamond_ii.csv
"""

import argparse
import csv
import tempfile
import zipfile
from collections import defaultdict
from pathlib import Path

import at
import numpy as np

CREDIT = """\
# Vertical optics of the Diamond-II storage ring, written by derive_lattice.py.
# Derived from atip 1.0.0 (rings/48.mat) and pytac 2.0.0 (data/48/families.csv),
# by Diamond Light Source Ltd, under the Apache License 2.0 (LICENSE, in this folder).
# A slow corrector is "slow" if it is the nearest to some monitor, and otherwise "spare".
# The last row is the end of the ring: it gives the circumference, and 2 pi times the tune."""


def read_ring(atip_wheel: Path) -> at.Lattice:
    with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile(atip_wheel) as wheel:
        return at.load_lattice(wheel.extract("atip/rings/48.mat", folder)).disable_6d(copy=True)


def read_families(pytac_wheel: Path) -> dict[str, list[int]]:
    """The lattice indices of each family's elements."""
    families = defaultdict(list)
    with zipfile.Path(pytac_wheel, "pytac/data/48/families.csv").open() as file:
        for row in csv.DictReader(file):
            families[row["family"]].append(int(row["el_id"]) - 1)
    return families


def main() -> None:
    parser = argparse.ArgumentParser(description="Print the table of Diamond-II's optics.")
    parser.add_argument("atip_wheel", type=Path)
    parser.add_argument("pytac_wheel", type=Path)
    arguments = parser.parse_args()
    ring, families = read_ring(arguments.atip_wheel), read_families(arguments.pytac_wheel)

    optics = ring.get_optics(refpts=at.All)[2]
    ends = np.column_stack([optics.s_pos, optics.beta[:, 1], optics.mu[:, 1]])
    centres = (ends[:-1] + ends[1:]) / 2

    monitors, slow = np.array(families["BPM"]), np.array(families["VSTR"])
    gaps = np.abs(centres[monitors, 0, None] - centres[slow, 0])
    nearest = slow[gaps.argmin(axis=1)]
    indices = {
        "monitor": monitors,
        "slow": nearest,
        "fast": families["VFCM"],
        "spare": np.setdiff1d(slow, nearest),
        "quadrupole": [i for i, element in enumerate(ring) if isinstance(element, at.Quadrupole)],
    }
    print(CREDIT)
    print("name,kind,position,beta,phase")
    for kind, members in indices.items():
        for index in members:
            position, beta, phase = centres[index]
            print(f"{ring[index].FamName},{kind},{position:.4f},{beta:.6f},{phase:.6f}")
    print("END,end,{:.4f},{:.6f},{:.6f}".format(*ends[-1]))


if __name__ == "__main__":
    main()
