"""Collect a Firedrake mesh as arrays on the first MPI rank."""

import firedrake as fd
import numpy as np

from ...backend.labels import cells_with, sides_with, strata
from ...backend.numbering import cell_nodes, facets_of, owned_cells
from ...backend.plex import CELL_LABEL, FACET_LABEL
from ...ranks import large
from ..arrays.simplices import Indices, Simplices, row_order
from ..markers import marker_names
from .graph import row_numbers


def gather(mesh: fd.MeshGeometry) -> Simplices | None:
    """Return the vertices and cells in the order of P1 and DG0, one rank after the other."""
    p1, comm, owned = fd.FunctionSpace(mesh, "P", 1), mesh.comm, owned_cells(mesh)
    cells = row_numbers(p1)[cell_nodes(p1)]
    corners = cells.shape[1]
    facet_groups = {
        marker: np.sort(facets_of(cells, sides_with(mesh, marker)), axis=1)
        for marker in strata(mesh, FACET_LABEL)
    }
    first = comm.scan(owned) - owned
    cell_groups = {m: first + np.flatnonzero(cells_with(mesh, m)) for m in strata(mesh, CELL_LABEL)}
    coordinates = mesh.coordinates.dat.data_ro.reshape(-1, corners - 1)
    shares = large(comm).gather((coordinates, np.sort(cells, axis=1), facet_groups, cell_groups))
    if shares is None:
        return None
    all_points, all_cells, all_facet_groups, all_cell_groups = zip(*shares, strict=True)
    return Simplices(
        np.concatenate(all_points),
        np.concatenate(all_cells),
        _merged(all_facet_groups),
        _merged(all_cell_groups),
        marker_names(mesh),
    )


def _merged(shares: tuple[dict[int, Indices], ...]) -> dict[int, Indices]:
    markers = sorted(set().union(*shares))
    groups = {m: np.concatenate([share[m] for share in shares if m in share]) for m in markers}
    return {m: _once(group) for m, group in groups.items() if len(group)}


def _once(group: Indices) -> Indices:
    """Return the sorted cells or facets. One between two cells has come twice."""
    if group.ndim == 1:
        return group
    group = group[row_order(group)]
    return group[np.append(True, np.any(group[1:] != group[:-1], axis=1))]
