"""The vertices of a mesh, given as arrays, at which a zone or a marker ends."""

import itertools

import numpy as np

from ..arrays.simplices import Indices, Simplices, row_order


def between_cells(mesh: Simplices, zones: Indices) -> Indices:
    """Return whether cells of several zones meet at each vertex."""
    one, flags = np.empty(len(mesh.points), zones.dtype), np.zeros(len(mesh.points), dtype=bool)
    one[mesh.cells] = zones[:, None]
    flags[mesh.cells[one[mesh.cells] != zones[:, None]]] = True
    return flags


def within_flat_walls(mesh: Simplices) -> Indices:
    """Return whether groups of facets meet at each vertex with no angle, which would keep them."""
    flags, groups = np.zeros(len(mesh.points), dtype=bool), list(mesh.facet_groups.values())
    if mesh.points.shape[1] == 2:  # A border is a vertex then, and has no shape.
        return flags
    facets, rows = np.unique(np.concatenate(groups), axis=0, return_inverse=True)
    members = np.zeros((len(facets), len(groups)), dtype=bool)  # Groups may overlap.
    members[rows.ravel(), np.repeat(np.arange(len(groups)), list(map(len, groups)))] = True
    corners = (mesh.points / np.ptp(mesh.points, axis=0))[facets]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    edges = np.concatenate([facets[:, pair] for pair in itertools.combinations(range(3), 2)])
    order = row_order(edges)
    edges, facet = edges[order], order % len(facets)
    for shift in itertools.count(1):
        if not len(rows := np.flatnonzero((edges[:-shift] == edges[shift:]).all(axis=1))):
            break
        rows = rows[(members[facet[rows]] != members[facet[rows + shift]]).any(axis=1)]
        cosines = np.einsum("ij,ij->i", normals[facet[rows]], normals[facet[rows + shift]])
        flags[edges[rows[np.abs(cosines) > 0.999]]] = True
    return flags
