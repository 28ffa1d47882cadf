"""What a mesh file holds, whatever its format, and the mesh that this amounts to."""

import itertools
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ...errors import InputError
from ..arrays.simplices import Array, Indices, MarkerNames, Simplices, distinct, row_order
from ..arrays.skeleton import Skeleton
from .markers import NONE

OTHER_CELLS = "it has other cell types than triangles and tetrahedra"
PERIODIC = (
    "it has periodic sides, which would become walls here. Read it with firedrake.Mesh(path), "
    "which joins them. If they are meant as walls, save it without their links, which Gmsh keeps "
    "in the section $Periodic."
)
_SIMPLICES = ("vertex", "line", "triangle", "tetra")
_SAVE_ALL = (
    "Gmsh saves only the cells in physical groups, if there are any. So mesh in all dimensions, "
    "and put the domain itself in a group too. A file of wall markers alone goes in facets=."
)


@dataclass(frozen=True)
class Elements:
    """Rows of node numbers of one kind, as meshio names it. A negative marker is none."""

    kind: str
    nodes: Indices
    markers: Indices


@dataclass(frozen=True)
class Contents:
    """`names` has the keys (dimension, name). `dimension` is that of the geometry, if known."""

    points: Array
    elements: list[Elements]
    names: dict[tuple[int, str], int] = field(default_factory=dict)
    dimension: int = 0


def dimension_of(kind: str) -> int:
    """Return the dimension of a simplex of any order, and raise for other kinds of cells."""
    name = re.sub(r"^vtk_lagrange_|hedron$|\d+$", "", kind.lower()).replace("curve", "line")
    if name not in _SIMPLICES:
        raise InputError(f"it has {kind} cells, and stcontrol needs triangles or tetrahedra")
    return _SIMPLICES.index(name)


def named(contents: Contents, names: Iterable[tuple[int, str, int]]) -> Contents:
    """Add names, each as (dimension, name, marker). A shared name gets a marker for the union."""
    groups: dict[tuple[int, str], set[int]] = {}
    for dimension, name, marker in names:
        groups.setdefault((dimension, name), set()).add(marker)
    elements, numbers = list(contents.elements), {}
    used = [k for own in groups.values() for k in own] + [
        b.markers.max(initial=0) for b in elements
    ]
    spare = itertools.count(int(max(used, default=0)) + 1)
    for (dimension, name), markers in groups.items():
        numbers[dimension, name] = marker = next(spare) if len(markers) > 1 else min(markers)
        for block in contents.elements if len(markers) > 1 else ():
            if block.kind != "quad" and dimension_of(block.kind) == dimension:
                nodes = block.nodes[np.isin(block.markers, list(markers))]
                elements.append(Elements(block.kind, nodes, np.full(len(nodes), marker)))
    return replace(contents, elements=elements, names=numbers)


def without_shells(contents: Contents, warn: Callable[[str], None]) -> Contents:
    """Drop the quadrilaterals beside tetrahedra, which are shells and no part of the body."""
    kept = [k for k in contents.elements if not k.kind.startswith("quad")]
    if len(kept) == len(contents.elements) or not any(k.kind.startswith("tetra") for k in kept):
        return contents
    warn("its quadrilateral shells are left out, and the tetrahedra are read")
    return replace(contents, elements=kept)


def without_signs(contents: Contents, warn: Callable[[str], None]) -> Contents:
    """Deal with negative markers: Salome counts its groups −1, −2, …, and others mean none."""
    found = {k for block in contents.elements for k in distinct(block.markers).tolist()} - {NONE}
    if not (negative := sorted((k for k in found if k < 0), reverse=True)):
        return contents
    shown = ", ".join(map(str, negative[:8])) + ", …" * (len(negative) > 8)
    if max(found) > 0 or negative == [-1]:
        if max(found) <= 0 or negative != [-1]:
            warn(f"its negative markers ({shown}) count as none. Number its groups from 1")
        return contents
    warn(f"its markers are negative ({shown}), as Salome's are. They are read without their signs")
    blocks = [
        replace(k, markers=np.where(k.markers == NONE, NONE, -k.markers)) for k in contents.elements
    ]
    return replace(contents, elements=blocks, names={k: abs(m) for k, m in contents.names.items()})


def simplices_of(contents: Contents, warn: Callable[[str], None]) -> Simplices:
    """Return the cells of the highest dimension, each once, on the vertices that they use."""
    blocks = [block for block in contents.elements if len(block.nodes)]
    dimension = max((dimension_of(block.kind) for block in blocks), default=0)
    if not dimension:
        raise InputError(f"it holds no cells. {_SAVE_ALL}")
    if any(b.nodes.shape[1] <= dimension_of(b.kind) for b in blocks):
        raise InputError("it has cells with too few vertices for their kind")
    if any(dimension_of(b.kind) == dimension < b.nodes.shape[1] - 1 for b in blocks):
        warn("it has cells of second or higher order, which are read by their corners")
    cells, cell_markers = _corners(blocks, dimension, len(contents.points))
    facets, facet_markers = _corners(blocks, dimension - 1, len(contents.points))

    used = distinct(cells)
    number = np.full(len(contents.points), -1, dtype=np.int32)
    number[used] = np.arange(len(used))
    points = _flattened(contents.points[used], dimension, contents.dimension, warn)
    order = row_order(cells)
    cells, cell_markers = number[cells[order]], cell_markers[order]
    is_first = np.any(np.diff(cells, axis=0, prepend=-1), axis=1)  # Gmsh 2.2 repeats for each group
    cells, rows = cells[is_first], np.cumsum(is_first) - 1
    cell_groups = {m: distinct(g) for m, g in _groups(rows, cell_markers).items()}
    names = MarkerNames(cells=_names(contents.names, dimension, cell_groups))
    mesh = Simplices(points, cells, cell_groups=cell_groups, names=names)
    return with_facets(mesh, number[facets], facet_markers, contents.names, warn)


def with_facets(
    mesh: Simplices,
    facets: Indices,
    markers: Indices,
    names: Mapping[tuple[int, str], int],
    warn: Callable[[str], None],
) -> Simplices:
    """Return the mesh with these markers on its facets. A vertex that it lacks is −1."""
    facets, markers = np.sort(facets[markers >= 0], axis=1), markers[markers >= 0]
    is_marked = np.zeros(len(mesh.points) + 1, dtype=bool)  # The last entry stands for −1.
    is_marked[facets] = True
    near = mesh.cells[is_marked[mesh.cells].sum(axis=1) >= facets.shape[1]]
    skeleton = Skeleton(near, len(mesh.points))
    rows = np.where(facets[:, 0] < 0, -1, skeleton.find(facets))
    if np.any(is_stray := (rows < 0) & (markers > 0)):
        stray = distinct(markers[is_stray]).tolist()
        warn(f"{is_stray.sum()} facets of the groups {stray} lie on no cell, and are left out")
    found = _groups(rows[rows >= 0], markers[rows >= 0])
    groups = {m: skeleton.simplices[-2][distinct(group)] for m, group in found.items()}
    both = replace(mesh.names, facets=_names(names, facets.shape[1] - 1, groups))
    return replace(mesh, facet_groups=groups, names=both)


def _names(
    names: Mapping[tuple[int, str], int], dimension: int, groups: dict[int, Indices]
) -> dict[str, int]:
    return {name: m for (k, name), m in names.items() if k == dimension and m in groups}


def _corners(blocks: list[Elements], dimension: int, nodes: int) -> tuple[Indices, Indices]:
    none = Elements("", np.empty((0, dimension + 1), dtype=int), np.empty(0, dtype=int))
    blocks = [none, *(block for block in blocks if dimension_of(block.kind) == dimension)]
    corners = np.concatenate([block.nodes[:, : dimension + 1].astype(int) for block in blocks])
    if np.any((corners < 0) | (corners >= nodes)):
        raise InputError("a cell refers to a vertex that the file does not list")
    markers = np.concatenate([block.markers for block in blocks])
    return np.sort(corners, axis=1), markers


def _flattened(
    points: Array, dimension: int, of_geometry: int, warn: Callable[[str], None]
) -> Array:
    """Return the coordinates without those that lie beyond `dimension`, which must be constant."""
    if not np.isfinite(points).all():
        raise InputError("it has coordinates that are NaN or infinite")
    if points.shape[1] < dimension:
        raise InputError(f"its cells need {dimension} coordinates, and it has {points.shape[1]}")
    own, beyond = np.split(points, [dimension], axis=1)
    is_single = np.array_equal(points.astype(np.float32), points)
    noise = (2 * np.finfo(np.float32).eps if is_single else 1e-12) * np.abs(points).max()
    is_level = np.ptp(beyond, axis=0).max(initial=0) <= min(noise, 1e-3 * np.ptp(own, axis=0).max())
    if of_geometry <= dimension and is_level:
        if np.abs(beyond).max(initial=0) > noise:
            place = ", ".join(
                f"{k} = {c:g}" for k, c in zip("xyz"[dimension:], beyond[0], strict=False)
            )
            warn(
                f"it lies at {place}, which is left out. If it is a wall alone, pass it in facets="
            )
        return np.ascontiguousarray(own, dtype=float)
    spreads = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    if of_geometry <= dimension and np.all(spreads[dimension:] <= 1e-6 * spreads[0]):
        shape, axes = {1: ("straight", "the x-axis"), 2: ("flat", "the x-y plane")}[dimension]
        raise InputError(
            f"it is {shape}, but not parallel to {axes}. Turn it into {axes}. If it is only the "
            f"wall of a body, that body is missing. {_SAVE_ALL}"
        )
    found = {1: "curves with no triangles", 2: "a surface with no volume cells"}[dimension]
    raise InputError(f"it holds {found}. {_SAVE_ALL}")


def _groups(rows: Indices, markers: Indices) -> dict[int, Indices]:
    if np.any(markers >= 2**31):
        raise InputError(f"the marker {markers.max()} is too large for 32 bits")
    order = np.argsort(markers, kind="stable")
    found, starts = np.unique(markers[order], return_index=True)
    groups = zip(found.tolist(), np.split(rows[order], starts)[1:], strict=True)
    return {marker: group for marker, group in groups if marker >= 0}
