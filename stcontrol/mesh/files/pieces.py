"""Join what a mesh's files hold apart: its pieces, and the markers of its walls."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ...errors import InputError
from ..arrays.simplices import Array, Indices, Simplices, components, distinct, single_slack
from .contents import Contents, Elements, dimension_of
from .markers import NONE


def joined(pieces: Sequence[Contents]) -> Contents:
    """Return one mesh, in which the vertices that pieces have in common are merged.

    So are those of a piece whose cells all have their own, as for a discontinuous field.
    """
    if not pieces:
        return Contents(np.empty((0, 3)), [])
    axes = max(piece.points.shape[1] for piece in pieces)
    points: list[Array] = []
    elements, starts, homes = [], [0], []
    for piece in pieces:
        own = np.pad(piece.points, [(0, 0), (0, axes - piece.points.shape[1])])
        # A grid of markers repeats the mesh's points, which keeps the sides of a slit apart.
        which = next((i for i, k in enumerate(points) if np.array_equal(k, own)), len(points))
        if which == len(points):
            points.append(own)
            starts.append(starts[-1] + len(own))
            homes.append(starts[which] + np.arange(len(own)) * _is_torn(piece))
        for block in piece.elements:
            if np.any((block.nodes < 0) | (block.nodes >= len(own))):
                raise InputError("a cell refers to a vertex that the file does not list")
            elements.append(replace(block, nodes=starts[which] + block.nodes.astype(np.int64)))
    everything, home = np.concatenate(points), np.concatenate(homes)
    used = distinct(np.concatenate([home[:0], *(_corners(block).ravel() for block in elements)]))
    if np.any(home != 0) and len(used) and np.isfinite(everything[used]).all():
        tree = KDTree(_scaled(everything[used], everything[used]))
        pairs = used[tree.query_pairs(1e-10, output_type="ndarray")]
        part = components(len(home), *pairs[home[pairs[:, 0]] != home[pairs[:, 1]]].T)
        first = np.unique(part, return_index=True)[1][part]
        elements = [replace(block, nodes=first[block.nodes]) for block in elements]
    names = {key: marker for piece in pieces for key, marker in piece.names.items()}
    return Contents(everything, elements, names)


def facets_for(mesh: Simplices, other: Contents) -> tuple[Indices, Indices]:
    """Return the marked facets of another file by the mesh's vertices, and their markers.

    A vertex that the mesh lacks is −1.
    """
    axes = mesh.points.shape[1]
    blocks = [block for block in other.elements if dimension_of(block.kind) == axes - 1]
    if not any(np.any(block.markers >= 0) for block in blocks):
        kind = ("points", "lines", "triangles")[axes - 1]
        if any(np.any(block.markers != NONE) for block in blocks):
            raise InputError(f"the markers of its {kind} are negative. Number them from 1.")
        raise InputError(f"it has no {kind} with markers, which are an array of integers on them")
    facets = np.concatenate([_corners(block)[block.markers >= 0] for block in blocks])
    markers = np.concatenate([block.markers[block.markers >= 0] for block in blocks])
    if np.any((facets < 0) | (facets >= len(other.points))):
        raise InputError("a facet refers to a vertex that the file does not list")
    if np.array_equal(other.points[:, :axes], mesh.points):
        return facets, markers
    if other.points.shape[1] < axes or not np.isfinite(other.points[facets]).all():
        raise InputError(f"its points do not have {axes} finite coordinates")
    tree = KDTree(_scaled(mesh.points, mesh.points))
    # One of the files may be in single precision.
    distances, nearest = tree.query(_scaled(other.points[facets, :axes], mesh.points))
    lower, upper = mesh.points.min(axis=0), mesh.points.max(axis=0)
    slack = 1e-6 + np.max(single_slack(lower, upper) / (upper - lower))
    return np.where(distances < slack, nearest, -1), markers


def _corners(block: Elements) -> Indices:
    return block.nodes[:, : dimension_of(block.kind) + 1]


def _is_torn(piece: Contents) -> bool:
    top = max((dimension_of(block.kind) for block in piece.elements), default=0)
    nodes = [_corners(b).ravel() for b in piece.elements if dimension_of(b.kind) == top]
    return bool(nodes) and len(distinct(np.concatenate(nodes))) == sum(map(len, nodes))


def _scaled(points: Array, frame: Array) -> Array:
    """Scale the frame to the box from 1 to 2. `soundness` says why it does not start at 0."""
    extents = np.ptp(frame, axis=0)
    extents[extents <= 1e-12 * extents.max()] = extents.max() or 1
    return np.asarray(1 + (points - frame.min(axis=0)) / extents)
