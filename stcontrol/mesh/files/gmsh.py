"""Gmsh's formats 2, 4.0 and 4.1, as text and binary.

meshio reads them too. But it fails on a file in which only some entities have a physical group,
keeps one group for each, and allocates whatever a header asks for.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...errors import InputError
from ..arrays.simplices import Array, Indices, places
from .contents import PERIODIC, Contents, Elements, dimension_of, named
from .markers import NONE
from .markup import decoded
from .numbers import Binary, Numbers

# The count of nodes by the type of element, up to the tenth order. Some have no inner nodes.
_LINES = {1: 2, 8: 3, 26: 4, 27: 5, 28: 6, 62: 7, 63: 8, 64: 9, 65: 10, 66: 11}
_TRIANGLES = {2: 3, 9: 6, 21: 10, 23: 15, 25: 21, 42: 28, 43: 36, 44: 45, 45: 55, 46: 66}
_TRIANGLES |= {20: 9, 22: 12, 24: 15, 52: 18, 53: 21, 54: 24, 55: 27, 56: 30}
_TETRAHEDRA = {4: 4, 11: 10, 29: 20, 30: 35, 31: 56, 71: 84, 72: 120, 73: 165, 74: 220, 75: 286}
_TETRAHEDRA |= {137: 16, 32: 22, 33: 28, 79: 34, 80: 40, 81: 46, 82: 52, 83: 58}
_TYPES = {
    15: ("vertex", 1),
    **{t: ("line", n) for t, n in _LINES.items()},
    **{t: ("triangle", n) for t, n in _TRIANGLES.items()},
    **{t: ("tetra", n) for t, n in _TETRAHEDRA.items()},
    **dict.fromkeys((3, 10, 16), ("quadrilateral", 0)),
    **dict.fromkeys((5, 12, 17), ("hexahedral", 0)),
    **dict.fromkeys((6, 13, 18), ("prism", 0)),
    **dict.fromkeys((7, 14, 19), ("pyramid", 0)),
}
_NEEDED = ("MeshFormat", "PhysicalNames", "Entities", "PartitionedEntities", "Nodes", "Elements")
_NEEDED_IF_THERE = ("ParametricNodes", "Periodic")
_ONE_PIECE = (
    "it is one piece of a partitioned mesh. Save the whole with Mesh.PartitionSplitMeshFiles = 0."
)
_SAYS_BINARY = re.compile(rb"\$MeshFormat\s+\S+\s+1\s")
_OPENING = re.compile(rb"\$(\w+)[ \t]*(?:\r?\n|\r|\Z)")
_NAME = re.compile(r'(\d)\s+-?(\d+)\s+"(.*)"')

Groups = dict[tuple[int, int], list[int]]
"""The physical groups of each entity, by its dimension and tag."""


def read_gmsh(data: bytes, stem: str = "") -> Contents:
    """Return what the file with these bytes holds. `stem` is its name without the suffix."""
    sections = _sections(data)
    version, binary = _format(sections["MeshFormat"])
    try:
        return _contents(sections, version, binary, stem)
    except InputError:
        if version == 4:  # Some programs write that for 4.1.
            with suppress(InputError):
                return _contents(sections, 4.1, binary, stem)
        raise


def _contents(
    sections: dict[str, bytes], version: float, binary: Binary | None, stem: str
) -> Contents:
    def numbers(name: str) -> Numbers:
        if name not in sections:
            raise InputError(f"it has no section ${name}: it is truncated, or holds no mesh")
        return Numbers(name, sections[name], binary)

    if "Periodic" in sections:
        links = sections["Periodic"]  # It begins with their count, as text in version 2.
        if links[: binary[1]].strip(b"\0") if binary and version > 2 else links.split()[0] != b"0":
            raise InputError(PERIODIC)
    groups: Groups = {}
    if version == 2:
        is_parametric = "ParametricNodes" in sections
        tags, points = _nodes_2(numbers("Parametric" * is_parametric + "Nodes"), is_parametric)
        partitions: set[int] = set()
        elements = list(_elements_2(numbers("Elements"), bool(binary), partitions))
        # This version does not count the partitions, but Gmsh names each file after its own.
        if len(partitions) == 1 and stem.endswith(f"_{min(partitions)}"):
            raise InputError(_ONE_PIECE)
    else:
        homes: Groups = {}
        is_early = version == 4
        for name in ("Entities", "PartitionedEntities"):
            if name in sections:
                groups |= _entities(numbers(name), None if name == "Entities" else homes, is_early)
        tags, points = _nodes_4(numbers("Nodes"), is_early)
        blocks = list(_elements_4(numbers("Elements"), groups, is_early))
        elements = [block for _, block in blocks]
        held = {
            k
            for entity, _ in blocks
            if entity[0] == max(groups, default=(0,))[0]
            for k in homes.get(entity, ())
        }
        if len(held) == 1 and len(set().union(*homes.values())) > 1:
            raise InputError(_ONE_PIECE)
    order = np.argsort(tags, kind="stable")
    tags = tags[order]
    if len(repeated := tags[1:][np.diff(tags) == 0]):
        raise InputError(f"it lists the vertex {repeated[0]} twice")
    elements = [replace(block, nodes=_numbered(tags, block.nodes)) for block in elements]
    dimension = max((dimension for dimension, _ in groups), default=0)
    rows = _NAME.findall(decoded(sections.get("PhysicalNames", b"")).replace("\r", "\n"))
    names = [(int(own), name, int(tag)) for own, tag, name in rows]
    return named(Contents(points[order], elements, dimension=dimension), names)


def _sections(data: bytes) -> dict[str, bytes]:
    if not _SAYS_BINARY.search(data):
        data = decoded(data).encode()
    sections: dict[str, bytes] = {}
    if (at := data.find(b"$MeshFormat")) < 0:
        if data.lstrip().startswith(b"$NOD"):
            raise InputError("it has Gmsh's format 1. Save it as version 4.1 or 2.2.")
        raise InputError("it is no Gmsh mesh of version 2.2 or 4.1: $MeshFormat is missing")
    while opening := _OPENING.search(data, at):
        name, closing = opening[1].decode(), b"$End" + opening[1]
        if (end := data.find(closing, opening.end())) < 0:
            raise InputError(f"it is truncated: its section ${name} has no end")
        text = data[opening.end() : end]
        is_needed = name in _NEEDED + _NEEDED_IF_THERE
        # A view that is appended has its own header, and may repeat the mesh.
        if is_needed and sections.setdefault(name, text) != text and name != "MeshFormat":
            raise InputError(f"it has the section ${name} twice. Save it again with Gmsh.")
        at = end + len(closing)
    if "MeshFormat" not in sections:
        raise InputError("its first line holds more than $MeshFormat")
    return sections


def _format(section: bytes) -> tuple[float, Binary | None]:
    header = re.match(rb"\s*(\d+\.?\d*)\s+([01])\s+([48])\s*", section)
    if header is None:
        raise InputError("its section $MeshFormat is damaged")
    if (version := float(header[1])) not in (2, 2.1, 2.2, 4, 4.1):
        raise InputError(f"it has Gmsh's format {version:g}. Save it as version 4.1 or 2.2.")
    version = 2 if version < 3 else version
    if header[2] == b"0":
        return version, None
    return version, (
        "<" if section.startswith(b"\x01", header.end()) else ">",
        int(header[3]),
    )


def _numbered(tags: Indices, nodes: Indices) -> Indices:
    """Return the place of each node's tag among the sorted `tags`, or −1."""
    if len(tags) and tags[-1] - tags[0] + 1 == len(tags):
        return np.asarray(nodes - tags[0])
    return places(tags, nodes)


def _type(number: int) -> tuple[str, int]:
    kind, nodes = _TYPES.get(number, (f"type {number}", 0))
    dimension_of(kind)
    return kind, nodes


def _nodes_2(numbers: Numbers, is_parametric: bool) -> tuple[Indices, Array]:
    count = numbers.leading_count()
    tags, points = numbers.tagged_points(0 if is_parametric else count)
    if is_parametric:  # Each node goes on with its entity's dimension and tag, and its parameters.
        nodes = [(tags, points)]
        for _ in range(count):
            nodes.append(numbers.tagged_points(1))
            numbers.reals(int(numbers.integers(2)[0]) % 3)
        tags, points = map(np.concatenate, zip(*nodes, strict=True))
    numbers.finish()
    return tags, points


def _elements_2(numbers: Numbers, is_binary: bool, partitions: set[int]) -> Iterator[Elements]:
    """Read rows of (tag, type, count of tags, tags, nodes), or their binary form.

    That has a header (type, rows, count of tags) and then the rows of (tag, tags, nodes). The
    fourth tag is the element's partition, which is added to `partitions`.
    """
    left, values, at = numbers.leading_count(), numbers.remaining_integers(), 0
    numbers.finish()
    while at + 3 <= len(values):
        first, second, tags = values[at : at + 3].tolist()
        (kind, nodes), rows = _type(first if is_binary else second), second if is_binary else 1
        width = 3 + (rows * (1 + tags + nodes) if is_binary else tags + nodes)
        if rows < 0 or tags < 0 or at + width > len(values):
            raise numbers.too_short()
        run = _run(values[at:], width, header=slice(0 if is_binary else 1, 3))
        table = run[:, 3:].reshape(-1, 1 + tags + nodes)[:, 1:] if is_binary else run[:, 3:]
        markers = np.abs(table[:, 0]) if tags else np.zeros(len(table), dtype=int)
        if tags > 3:
            partitions.update(np.unique(table[:, 3]).tolist())
        yield Elements(kind, table[:, tags:], np.where(markers > 0, markers, NONE))
        at, left = at + run.size, left - len(table)
    if left or at < len(values):
        raise numbers.too_short() if left > 0 else numbers.error("holds more than its count says")


def _run(values: Indices, width: int, header: slice) -> Indices:
    """Return the leading rows of this width that share their header, in time linear in those."""
    rows, count = values[: len(values) // width * width].reshape(-1, width), 1
    while count < len(rows):
        differs = np.any(rows[count : 8 * count, header] != rows[0, header], axis=1)
        if differs.any():
            return rows[: count + int(differs.argmax())]
        count *= 8
    return rows


def _entities(numbers: Numbers, homes: Groups | None, is_early: bool) -> Groups:
    """Read plain entities, or partitioned ones, whose partitions are then put into `homes`."""
    if homes is not None:
        numbers.size()
        numbers.integers(2 * numbers.size())  # The ghost entities
    groups: Groups = {}
    for dimension, count in enumerate(numbers.sizes(4).tolist()):
        for _ in range(count):
            tag, parent_dimension = int(numbers.integers(1)[0]), dimension
            if homes is not None:
                parent_dimension = numbers.integers(2)[0]
                homes[dimension, tag] = numbers.integers(numbers.size()).tolist()
            numbers.reals(6 if dimension or is_early else 3)
            physical = np.abs(numbers.integers(numbers.size())).tolist()
            # A cut between two partitions carries the groups of what it cuts.
            groups[dimension, tag] = physical if parent_dimension == dimension else []
            if dimension:
                numbers.integers(numbers.size())
    numbers.finish()
    return groups


def _nodes_4(numbers: Numbers, is_early: bool) -> tuple[Indices, Array]:
    """The blocks have their own counts. Some releases of Gmsh get the total wrong."""
    blocks = numbers.sizes(2 if is_early else 4)[0]
    tags: list[Indices] = [np.empty(0, dtype=int)]
    points = [np.empty((0, 3))]
    for _ in range(blocks):
        (dimension, _, is_parametric), count = _block(numbers, is_early)
        width = 3 + (dimension % 4 if is_parametric else 0)
        if is_early:
            own, rows = numbers.tagged_points(count, width)
        else:
            own, rows = numbers.sizes(count), numbers.reals(count * width).reshape(count, width)
        tags.append(own)
        points.append(rows[:, :3])
    numbers.finish()
    return np.concatenate(tags), np.concatenate(points)


def _elements_4(
    numbers: Numbers, groups: Groups, is_early: bool
) -> Iterator[tuple[tuple[int, int], Elements]]:
    blocks, left = numbers.sizes(2 if is_early else 4)[:2].tolist()
    for _ in range(blocks):
        (dimension, tag, number), count = _block(numbers, is_early)
        kind, nodes = _type(number)
        read = numbers.integers if is_early else numbers.sizes
        rows = read(count * (1 + nodes)).reshape(count, 1 + nodes)
        for marker in groups.get((dimension, tag)) or [0]:
            yield (dimension, tag), Elements(kind, rows[:, 1:], np.full(count, marker or NONE))
        left -= count
    numbers.finish()
    if left:
        raise numbers.too_short() if left > 0 else numbers.error("holds more than its count says")


def _block(numbers: Numbers, is_early: bool) -> tuple[list[int], int]:
    """Read the dimension and the tag of a block's entity with a third number, and its count."""
    first, second, third = numbers.integers(3).tolist()
    return [second, first, third] if is_early else [first, second, third], numbers.size()
