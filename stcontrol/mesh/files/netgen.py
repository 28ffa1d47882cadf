"""Netgen's .vol and .vol.gz. meshio refuses the sections that recent releases write."""

import gzip
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ...errors import InputError
from .contents import OTHER_CELLS, PERIODIC, Contents, Elements, named
from .markup import decoded

Rows = list[list[str]]

_OF_THE_MESH = "surfaceelements", "volumeelements", "edgesegments", "points", "pointelements"
_COUNTED = *_OF_THE_MESH, "materials", "bcnames", "edgedescriptors", "identifications"
# The column of a segment's first node
_SEGMENTS = {"edgesegments": 2, "edgesegmentsgi": 1, "edgesegmentsgi2": 2}


def read_netgen(path: Path, _: Callable[[str], None]) -> Contents:
    """Return the mesh. The markers are the numbers of its materials and its boundary conditions."""
    data = path.read_bytes()
    try:
        data = gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    except EOFError:
        raise InputError("it is truncated") from None
    dimension, sections = _sections(decoded(data.partition(b"endmesh")[0]))
    if sections.get("identifications"):
        raise InputError(PERIODIC)
    if "points" not in sections:
        raise InputError("it has no section 'points': it is truncated, or is no Netgen mesh")
    elements = []
    for name, rows in sections.items():
        if name.startswith("surfaceelements"):
            elements += _cells(rows, "triangle", (3, 6), marker=1, count=4)
        elif name == "volumeelements":
            elements += _cells(rows, "tetra", (4, 10), marker=0, count=1)
        elif name == "pointelements":
            elements.append(_block("vertex", [[row[1], row[0]] for row in rows], 1))
        elif name == "edgesegmentsgi3":  # The last column counts the descriptors from 0.
            elements.append(_block("line", [[str(int(row[6]) + 1), *row[:2]] for row in rows], 2))
        elif name in _SEGMENTS:
            first = _SEGMENTS[name]
            elements.append(_block("line", [[row[0], *row[first : first + 2]] for row in rows], 2))
        elif name.startswith("edgesegments") and dimension < 3:
            raise InputError(f"its section {name!r} is of a newer Netgen. Export it for Gmsh.")
    names = [
        (own, " ".join(row[1:]), int(row[0]))
        for name, own in (("materials", dimension), ("bcnames", dimension - 1))
        for row in sections.get(name, [])
    ]
    if edges := sections.get("edgedescriptors"):
        names = [k for k in names if k[0] != 1]
        names += [(1, " ".join(row[8:]), i + 1) for i, row in enumerate(edges)]
    points = np.array([row[:3] for row in sections["points"]], dtype=float)
    contents = Contents(points, elements)
    return named(contents, [k for k in names if k[1] not in ("", "default")])


def _sections(text: str) -> tuple[int, dict[str, Rows]]:
    lines = [words for words in map(str.split, text.splitlines()) if words and words[0][0] != "#"]
    dimension, sections, at = 3, {}, 0
    while at < len(lines):
        name, at = lines[at][0], at + 1
        if name == "dimension":
            dimension = int(lines[at][0])
        elif name.startswith(_COUNTED):
            count = int(lines[at][0]) if at < len(lines) else -1
            sections[name] = lines[at + 1 : at + 1 + count]
            if len(sections[name]) != count:
                raise InputError(f"it is truncated: its section {name!r} has too few lines")
            at += 1 + count
    return dimension, sections


def _cells(
    rows: Rows, kind: str, widths: tuple[int, int], marker: int, count: int
) -> list[Elements]:
    """Each row has its `marker` and the `count` of its nodes in these columns, and then those."""
    if any(int(row[count]) not in widths for row in rows):
        raise InputError(OTHER_CELLS)
    return [
        _block(kind, [[k[marker], *k[count + 1 :][:n]] for k in rows if int(k[count]) == n], n)
        for n in widths
    ]


def _block(kind: str, rows: Rows, nodes: int) -> Elements:
    table = np.array(rows, dtype=np.int64).reshape(len(rows), 1 + nodes)
    return Elements(kind, table[:, 1:] - 1, table[:, 0])
