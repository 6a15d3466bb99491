"""Imports point down the table in docs/internals.md."""

import ast
import re
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "torch_dykstra"


def levels():
    table = (PACKAGE.parent / "docs" / "internals.md").read_text().split("## Layout")[1]
    cells = [line.split("|")[1] for line in table.splitlines() if line.startswith("| `")]
    return {name: i for i, cell in enumerate(cells) for name in re.findall(r"`(\w+)", cell)}


def imported(path):
    """The package's top-level parts that a file imports when it runs."""
    tree, depth = ast.parse(path.read_text()), len(path.relative_to(PACKAGE).parts)
    for_types = [node for node in tree.body if "TYPE_CHECKING:" in ast.unparse(node).split("\n")[0]]
    for statement in (node for node in tree.body if node not in for_types):
        for node in ast.walk(statement):
            if isinstance(node, ast.ImportFrom) and node.level == depth:
                yield from (
                    [node.module.split(".")[0]] if node.module else (a.name for a in node.names)
                )


def test_nothing_imports_upward():
    level, upward = levels(), []
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        if own not in ("__init__", "__main__"):
            upward += [(own, name) for name in imported(path) if level[name] < level[own]]
    assert not upward
