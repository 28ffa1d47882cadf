"""XDMF, with any number of grids. DOLFINx and FEniCS put each kind of marker in one of its own.

meshio reads one grid alone, follows no references, and fails on some of its own mixed topologies.
"""

import re
from collections.abc import Callable, Iterator
from itertools import combinations, groupby
from operator import itemgetter
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from ...errors import InputError
from ...paths import open_hdf5
from ..arrays.simplices import Array, Indices
from .contents import OTHER_CELLS, Contents, Elements, dimension_of
from .markers import markers_among
from .markup import numbers_in, parsed, referred_to
from .pieces import joined

# By XDMF's number for it, the name of a simplex and its count of nodes.
_KINDS = {
    1: ("vertex", 1),
    2: ("line", 2),
    4: ("triangle", 3),
    6: ("tetra", 4),
    34: ("line", 3),
    36: ("triangle", 6),
    38: ("tetra", 10),
}
_COUNTED = (1, 2)  # In a mixed topology these repeat their count of nodes.
_NAMES = {"polyvertex": 1, "polyline": 2, "edge": 2, "triangle": 4, "tri": 4, "tetrahedron": 6}
_NAMES["tet"] = 6


def read_xdmf(path: Path, warn: Callable[[str], None]) -> Contents:
    """Return what the file's grids hold together. Of a series in time that is the first."""
    file = _File(path)
    pieces = {grid: _piece(file, grid, warn) for grid in file.grids(file.root)}
    apart = [_used(pieces[grid]) for grid in file.root.findall("Domain/Grid") if grid in pieces]
    for one, other in combinations(apart, 2):
        if twice := sorted(marker for _, marker in one & other):
            warn(f"two of its grids use the markers {twice}, which then stand for both")
    return joined(list(pieces.values()))


def _used(piece: Contents) -> set[tuple[int, int]]:
    return {
        (dimension_of(block.kind), marker)
        for block in piece.elements
        for marker in np.unique(block.markers[block.markers > 0]).tolist()
    }


def _piece(file: "_File", grid: Element, warn: Callable[[str], None]) -> Contents:
    parts = list(file.children(grid))
    topology, geometry = (
        next((k for k in parts if k.tag == tag), None) for tag in ("Topology", "Geometry")
    )
    if topology is None or geometry is None:
        raise InputError(f"its grid {grid.get('Name', '')!r} lacks a Topology or a Geometry")
    blocks = _blocks(topology, file.arrays(topology))
    arrays = {
        part.get("Name", ""): file.arrays(part)[0]
        for part in parts
        if part.tag == "Attribute"
        and part.get("Center") == "Cell"
        and part.get("ItemType") != "FiniteElementFunction"
    }
    ends = np.cumsum([0, *(len(nodes) for _, nodes in blocks)])
    markers = np.split(markers_among(arrays, ends[-1], warn), ends[1:-1])
    names = {
        (int(entry.attrib["dim"]), entry.attrib["key"]): int(entry.text or "")
        for part in parts
        if part.tag == "Information" and (part.text or "").strip().startswith("<main>")
        for entry in parsed((part.text or "").encode(), "main")
    }
    elements = [Elements(*block, own) for block, own in zip(blocks, markers, strict=False)]
    return Contents(_points(geometry, file.arrays(geometry)), elements, names)


def _points(geometry: Element, arrays: list[np.ndarray]) -> Array:
    kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if kind not in ("X", "XY", "XYZ", "X_Y", "X_Y_Z"):
        raise InputError(
            f"its geometry is of the type {kind}, and a mesh of simplices lists points"
        )
    columns = np.column_stack(list(map(np.ravel, arrays))).astype(float)
    return columns.reshape(-1, len(kind.replace("_", "")))


def _blocks(topology: Element, arrays: list[np.ndarray]) -> list[tuple[str, Indices]]:
    given = topology.get("TopologyType", topology.get("Type", ""))
    name, _, count = given.lower().partition("_")
    if name != "mixed" and name not in _NAMES:
        raise InputError(f"it has {given} cells, and stcontrol needs triangles or tetrahedra")
    numbers, first = arrays[0].astype(np.int64), int(topology.get("BaseOffset", 0))
    if name != "mixed":
        kind, width = _KINDS[_NAMES[name]]
        if numbers.ndim == 2 and numbers.shape[1] > 1:
            count = str(numbers.shape[1])
        width = int(count or topology.get("NodesPerElement") or width)
        if name == "polyline" and width > 2:
            raise InputError(OTHER_CELLS)
        return [(kind, numbers.reshape(-1, width) - first)]
    numbers, blocks = np.ravel(numbers), []
    for code, run in groupby(_cells(numbers.tolist()), key=itemgetter(0)):
        kind, nodes = _KINDS[code]
        starts = np.array([start for _, start in run])
        blocks.append((kind, numbers[starts[:, None] + np.arange(nodes)] - first))
    return blocks


def _cells(numbers: list[int]) -> Iterator[tuple[int, int]]:
    """Yield each cell's kind, and where its nodes start."""
    at = 0
    while at < len(numbers):
        code = numbers[at]
        if code not in _KINDS or (code in _COUNTED and numbers[at + 1] != _KINDS[code][1]):
            raise InputError(OTHER_CELLS)
        at += 1 + (code in _COUNTED)
        yield code, at
        at += _KINDS[code][1]


class _File:
    """The XML of a file, with its references followed."""

    def __init__(self, path: Path) -> None:
        self.root, self._folder = parsed(path.read_bytes(), "Xdmf"), path.resolve().parent

    def grids(self, parent: Element) -> Iterator[Element]:
        """Yield the grids that are no collections."""
        members = [child for child in self.children(parent) if child.tag in ("Domain", "Grid")]
        if parent.tag == "Grid" and parent.get("GridType", "Uniform").lower() == "uniform":
            yield parent
        is_series = parent.get("CollectionType", "").lower() == "temporal"
        for member in members[:1] if is_series else members:
            yield from self.grids(member)

    def children(self, parent: Element) -> Iterator[Element]:
        """Yield what an element holds, or includes from elsewhere in the file."""
        for child in parent:
            if child.tag.endswith("include"):
                pointer = re.fullmatch(r"xpointer\((.*)\)", child.get("xpointer", ""))
                if child.get("href") or pointer is None:
                    raise InputError("it includes another file's XML. Read that file instead.")
                yield from self._found(pointer[1])
            elif reference := child.get("Reference"):
                yield self._found((child.text or "" if reference == "XML" else reference).strip())[
                    0
                ]
            else:
                yield child

    def arrays(self, parent: Element) -> list[np.ndarray]:
        """Return the numbers of an element's DataItems."""
        return [self._array(item) for item in self.children(parent) if item.tag == "DataItem"]

    def _found(self, pointer: str) -> list[Element]:
        path, _, choices = pointer.partition("[self::")
        tags = re.findall(r"(?:^|::)(\w+)", choices)
        found = self.root.findall("." + re.sub(r"^/Xdmf(?=/)", "", path))
        if not (found := [element for element in found if not tags or element.tag in tags]):
            raise InputError(f"it refers to {pointer}, which it does not hold")
        return found

    def _array(self, item: Element) -> np.ndarray:
        if (kind := item.get("ItemType", "Uniform")) != "Uniform":
            raise InputError(f"it has a DataItem of the type {kind}. Save it with plain arrays.")
        text, encoding = (item.text or "").strip(), item.get("Format", "XML").upper()
        if encoding == "HDF":
            name, _, dataset = text.rpartition(":")
            with referred_to(path := self._folder / name), open_hdf5(path) as file:
                return np.asarray(file[dataset][()])
        declared = item.get("NumberType", item.get("DataType"))
        if declared is None:  # DOLFINx declares no type for its markers.
            declared = "Int" if encoding == "XML" and re.fullmatch(r"[-\d\s]*", text) else "Float"
        letter = {"F": "f", "U": "u"}.get(declared[0].upper(), "i")
        if encoding == "XML":
            numbers = numbers_in(text, np.dtype(f"{letter}8"))
        else:
            order = ">" if item.get("Endian") == "Big" else "<"
            # meshio writes the path from its own working directory.
            places = self._folder / text, self._folder / Path(text).name, Path(text)
            with referred_to(path := next(filter(Path.exists, places), places[0])):
                data = path.read_bytes()[int(item.get("Seek", 0)) :]
            numbers = np.frombuffer(data, f"{order}{letter}{item.get('Precision', 4)}")
        shape = [int(n) for n in item.get("Dimensions", str(len(numbers))).split()]
        if np.prod(shape) > len(numbers) or (encoding == "XML" and np.prod(shape) < len(numbers)):
            raise InputError("it has a count in its header that does not fit its array")
        return numbers[: np.prod(shape)].reshape(shape)
