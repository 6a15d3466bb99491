"""Writes what the installed release stores, with its outputs: `python freeze.py ARCHIVE`.

Run it once for each release, with that release on the path. An archive is never written again.
"""

import io
import sys
import tarfile

import torch
from stored_cases import (
    EXPORTED,
    LAYERS,
    RESULT_FIELDS,
    SOLVED,
    Diagnosis,
    Draws,
    outcomes,
    point,
    value_and_gradients,
)


def export(module, z, dynamic):
    shapes = ({0: torch.export.Dim("batch")},) if dynamic else None
    program = torch.export.export(module, (z,), dynamic_shapes=shapes)
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)  # It holds this machine's paths.
    return program


def files(name):
    layer, z = LAYERS[name](Draws(0)), point(name)
    yield "state.pt", layer.state_dict()
    yield "layer.pt", layer
    yield "expected.pt", {"input": z, "output": value_and_gradients(layer, z)}
    if name in EXPORTED:
        yield "program.pt2", export(layer, z, dynamic=name != "per_sample_rows")
    if name in SOLVED:
        with torch.no_grad():
            yield "result.pt", layer.solve(z, history=name == "dykstra")
            result = layer.solve(z)
            yield "fields.pt", {field: getattr(result, field) for field in RESULT_FIELDS}
        yield "solve.pt2", export(Diagnosis(layer), z, dynamic=True)


def add(archive, name, content):
    file = io.BytesIO()
    (torch.export.save if name.endswith(".pt2") else torch.save)(content, file)
    entry = tarfile.TarInfo(name)
    entry.size = len(file.getvalue())
    archive.addfile(entry, io.BytesIO(file.getvalue()))


def main(path):
    with tarfile.open(path, "x:xz") as archive:
        for name in LAYERS:
            for kind, content in files(name):
                add(archive, f"{name}/{kind}", content)
        add(archive, "others/result.pt", outcomes())


if __name__ == "__main__":
    main(sys.argv[1])
