"""Turn arrays on the first MPI rank into a distributed Firedrake mesh.

That rank only sorts and deals out the cells. Each rank finds the outer facets of its share.
"""

from dataclasses import dataclass, replace

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ...backend.pentatope import AXES
from ...backend.plex import CELL_LABEL, FACET_LABEL
from ...ranks import collect, large, on_first_rank
from ..arrays.simplices import Indices, Simplices, distinct, places
from ..arrays.stars import Stars
from ..markers import set_names
from .links import asked, linked
from .partition import partition_points
from .share import Share


@dataclass(frozen=True)
class Scattered:
    """A Firedrake mesh, and on the first rank where its vertices and cells came from.

    Counting one rank after the other, node i of P1 is vertex `order[i]` of the arrays that were
    given. `cell_order` says the same of DG0 and the cells.
    """

    mesh: fd.MeshGeometry
    order: Indices | None
    cell_order: Indices | None


@dataclass(frozen=True)
class _Hand:
    """A rank's cells and halo, with what the whole mesh knows of them.

    `numbers` and `rows` are those of its vertices and cells there, and rise. `owners` has the rank
    of each cell, and `positions` each vertex's place in the order of a cell's corners.
    """

    mesh: Simplices
    numbers: Indices
    rows: Indices
    owners: Indices
    positions: Indices


def scatter(mesh: Simplices | None, comm: MPI.Comm) -> Scattered:
    """Share the first rank's mesh equally among all. The others pass None."""

    def deal() -> tuple[Indices, Indices, list[_Hand]]:
        assert mesh is not None
        parts = partition_points(mesh.points / mesh.mean_extents(), comm.size)
        order = np.concatenate(parts)
        whole, cell_order = mesh.renumbered(order)
        # A cell goes with its lowest vertex.
        starts = np.searchsorted(whole.cells[:, 0], np.cumsum([0, *map(len, parts)]))
        # The order of a pentatope's corners depends on no numbering.
        is_free = whole.points.shape[1] == AXES
        positions = np.argsort(whole.by_position()) if is_free else np.arange(len(order))
        return order, cell_order, [_hand(whole, starts, k, positions) for k in range(comm.size)]

    order, cell_order, shares = on_first_rank(comm, deal) or (None, None, None)
    share = large(comm).scatter(shares)
    del shares
    result, vertices, cells = _built(share, comm)
    set_names(result, share.mesh.names)
    numbers, rows = collect(share.numbers[vertices], comm), collect(share.rows[cells], comm)
    if order is None or cell_order is None:
        return Scattered(result, None, None)
    return Scattered(result, order[numbers], cell_order[rows])


def _built(share: _Hand, comm: MPI.Comm) -> tuple[fd.MeshGeometry, Indices, Indices]:
    """Return the mesh, and which of the share's vertices and cells it owns, in its own order."""
    mesh, highest = share.mesh, np.zeros(len(share.numbers), dtype=share.owners.dtype)
    for rank in distinct(share.owners):
        highest[mesh.cells[share.owners == rank]] = rank
    # At the halo's rim some cells around a vertex are missing. The owner of any one has them all.
    owners = asked(share.numbers, highest, lambda k: highest[places(share.numbers, k)], comm)
    vertices, cells = (np.argsort(k != comm.rank, kind="stable") for k in (owners, share.owners))
    of_vertices = linked(share.numbers[vertices], owners[vertices], comm)
    of_cells = linked(share.rows[cells], share.owners[cells], comm)
    by_position, place = np.argsort(share.positions), np.argsort(vertices).astype(PETSc.IntType)
    ranking = np.argsort(by_position).astype(PETSc.IntType)
    corners = place[by_position][np.sort(ranking[mesh.cells[cells]], axis=1)]
    stars, row = Stars(corners, len(vertices), comm), np.argsort(cells).astype(PETSc.IntType)

    def owned(things: Indices, each: int) -> Indices:
        return np.sort(things[(things >= 0) & (things < each * of_cells.owned)])

    width = corners.shape[1]
    labels = {
        FACET_LABEL: {m: owned(stars.sides(place[k]), width) for m, k in mesh.facet_groups.items()},
        CELL_LABEL: {m: owned(row[k], 1) for m, k in mesh.cell_groups.items()},
    }
    surface = owned(np.flatnonzero(stars.twins() < 0).astype(PETSc.IntType), width)
    tables = Share(comm, mesh.points[vertices], corners, of_vertices, of_cells, surface, labels)
    result, order = tables.mesh()
    return result, vertices[: of_vertices.owned], cells[order]


def _hand(mesh: Simplices, starts: Indices, rank: int, positions: Indices) -> _Hand:
    """Return the cells that touch those from `starts[rank]` to the next start."""
    is_near = np.zeros(len(mesh.points), dtype=bool)
    is_near[mesh.cells[starts[rank] : starts[rank + 1]]] = True
    rows = np.flatnonzero(np.any([is_near[corner] for corner in mesh.cells.T], axis=0))
    is_near[mesh.cells[rows]] = True
    local = np.cumsum(is_near, dtype=PETSc.IntType) - 1
    cell_groups = {m: places(rows, group) for m, group in mesh.cell_groups.items()}
    part = replace(
        mesh,
        points=mesh.points[is_near],
        cells=local[mesh.cells[rows]],
        facet_groups={m: local[f[is_near[f].all(axis=1)]] for m, f in mesh.facet_groups.items()},
        cell_groups={m: group[group >= 0] for m, group in cell_groups.items()},
    )
    owners = (np.searchsorted(starts, rows, side="right") - 1).astype(np.int32)
    return _Hand(part, np.flatnonzero(is_near), rows, owners, positions[is_near])
