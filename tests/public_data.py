"""Public test problems, too large to keep here. Their tests skip where they are absent."""

from pathlib import Path

import pytest

DATA = Path(__file__).parents[2] / "shared" / "data"


def files(folder):
    paths = sorted((DATA / folder).glob("*.npz"))
    absent = pytest.param(None, marks=pytest.mark.skip(reason=f"the public {folder} are absent"))
    return [pytest.param(path, id=path.stem) for path in paths] or [absent]
