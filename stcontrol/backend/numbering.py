"""Which nodes, facets and edges belong to which cell, on this rank.

Owned nodes and cells come before those of the halo. DG0 numbers its nodes as the cells.
"""

from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

from ..chunks import chunks

Numbers = NDArray[np.integer]


def owned_nodes(space: fd.FunctionSpace) -> int:
    """Return how many nodes this rank owns."""
    return int(space.node_set.size)


def owned_cells(mesh: fd.MeshGeometry) -> int:
    """Return how many cells this rank owns."""
    return int(mesh.cell_set.size)


def cell_nodes(space: Any, *, with_halo: bool = False) -> Numbers:
    """Return a row of nodes for each cell, of a space or of a Function."""
    table = space.cell_node_map()
    return table.values_with_halo if with_halo else table.values


def cell_facets(mesh: fd.MeshGeometry) -> Numbers:
    """Return the facets of each cell, the halo's too, as points of the DMPlex.

    Facet i lies opposite vertex i, but in an interval it is vertex i.
    """
    return mesh.cell_closure[:, -mesh.topology_dm.getDimension() - 2 : -1]


def surface_facets(mesh: fd.MeshGeometry) -> tuple[Numbers, Numbers, NDArray[np.bool_]]:
    """Return each owned exterior facet's name, its cell, and which corners of that it has.

    On a mesh that CheckpointFile has loaded from an early file, the cell may lie in the halo.
    """
    facets, corners = mesh.exterior_facets, mesh.cell_dimension() + 1
    cells = facets.facet_cell_map.values[:, 0]
    has_corner = np.arange(corners) != facets.local_facet_dat.data_ro.reshape(-1, 1)
    names = facets.sides if "sides" in vars(facets) else facets.facets
    return names[: len(cells)], cells, has_corner


def facets_of(cells: Numbers, sides: Numbers) -> Numbers:
    """Return the vertices of these sides: the places in `cells` of the corners that they lack."""
    rows, lacking = np.divmod(sides, corners := cells.shape[1])
    return cells[rows][np.arange(corners) != lacking[:, None]].reshape(-1, corners - 1)


def with_halo(space: fd.FunctionSpace, owned: NDArray[Any]) -> NDArray[Any]:
    """Return the values of the owned nodes, followed by those of the halo."""
    if space.comm.size == 1:
        return np.array(owned, order="C")
    function = fd.Function(space, dtype=owned.dtype)
    function.dat.data_wo[:] = owned
    return np.array(function.dat.data_ro_with_halos)


def summed(space: fd.FunctionSpace, nodes: Numbers, shares: Any) -> NDArray[np.float64]:
    """Add a share to all the nodes of each row, over all ranks. Return the sums at owned nodes."""
    sums, shares = np.zeros(space.node_set.total_size), np.broadcast_to(shares, len(nodes))
    for rows in chunks(len(nodes)):
        np.add.at(sums, nodes[rows].ravel(), np.repeat(shares[rows], nodes.shape[1]))
    return owned_sums(space, sums)


def least_at_nodes(
    space: fd.FunctionSpace, values: NDArray[np.float64], nodes: Numbers
) -> NDArray[np.float64]:
    """Return for each owned node the least of the values that it is given, over all ranks."""
    least = np.full(space.node_set.total_size, np.inf)
    np.minimum.at(least, nodes.ravel(), np.broadcast_to(values, nodes.shape).ravel())
    return _reduced(space, least, fd.op2.MIN)


def owned_sums(space: fd.FunctionSpace, parts: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the values at the owned nodes, plus those that other ranks have in their halos."""
    return _reduced(space, parts, fd.op2.INC)


def _reduced(space: fd.FunctionSpace, parts: NDArray[np.float64], mode: Any) -> NDArray[np.float64]:
    if space.comm.size == 1:
        return parts
    values = fd.Function(space).dat
    values.data_wo_with_halos[:] = parts
    values.local_to_global_begin(mode)
    values.local_to_global_end(mode)
    return np.array(values.data_ro)


def is_restricted(space: fd.FunctionSpace) -> bool:
    """Return whether a space puts the nodes of some walls last."""
    return bool(space.boundary_set)
