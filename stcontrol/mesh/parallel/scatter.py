"""Turn arrays on the first MPI rank into a distributed Firedrake mesh.

That rank only sorts and deals out the cells. Each rank finds the edges and facets of its share, or
of pentatopes the outer facets alone.
Any other simplex belongs to the highest rank that owns a cell around it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ...backend.labels import CELL_LABEL, FACET_LABEL, add_label
from ...backend.lean import Shared, Tables, lean_mesh
from ...backend.plex import (
    FACETS,
    ORIENTATIONS,
    link_halo,
    mesh_as_distributed,
    owned_points,
    plex_from_cones,
    point_starts,
)
from ...ranks import collect, large, on_first_rank
from ..arrays.simplices import Indices, Simplices, distinct, places
from ..arrays.skeleton import Skeleton
from ..arrays.stars import Stars
from ..markers import set_names
from .partition import partition_points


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
class _Share:
    """A rank's cells and halo, with what the whole mesh knows of them.

    `numbers` and `rows` are those of its vertices and cells there, and rise. `owners` has the rank
    of each cell, and `positions` each vertex's place in the order by position.
    """

    mesh: Simplices
    numbers: Indices
    rows: Indices
    owners: Indices
    positions: Indices


def scatter(mesh: Simplices | None, comm: MPI.Comm) -> Scattered:
    """Share the first rank's mesh equally among all. The others pass None."""

    def deal() -> tuple[Indices, Indices, list[_Share]]:
        assert mesh is not None
        parts = partition_points(mesh.points / mesh.mean_extents(), comm.size)
        order = np.concatenate(parts)
        whole, cell_order = mesh.renumbered(order)
        # A cell goes with its lowest vertex.
        starts = np.searchsorted(whole.cells[:, 0], np.cumsum([0, *map(len, parts)]))
        positions = np.argsort(whole.by_position()).astype(PETSc.IntType)
        return order, cell_order, [_share(whole, starts, k, positions) for k in range(comm.size)]

    order, cell_order, shares = on_first_rank(comm, deal) or (None, None, None)
    share = large(comm).scatter(shares)
    del shares
    result, vertices, cells = (_lean if share.mesh.cells.shape[1] > 4 else _full)(share, comm)
    set_names(result, share.mesh.names)
    numbers, rows = collect(share.numbers[vertices], comm), collect(share.rows[cells], comm)
    if order is None or cell_order is None:
        return Scattered(result, None, None)
    return Scattered(result, order[numbers], cell_order[rows])


def linked(numbers: Indices, owners: Indices, comm: MPI.Comm) -> Shared:
    """Find where the owners have the things with these global numbers. Owned ones lead, rising."""
    owned = int(np.count_nonzero(owners == comm.rank))
    ranks = owners[owned:]
    found = _asked(numbers[owned:], ranks, lambda k: np.searchsorted(numbers[:owned], k), comm)
    return Shared(owned, np.column_stack([ranks, found]).astype(PETSc.IntType))


def _asked(
    questions: Indices, ranks: Indices, answer: Callable[[Indices], Indices], comm: MPI.Comm
) -> Indices:
    """Return what each of these ranks answers."""
    order = np.argsort(ranks, kind="stable")
    asked = np.split(questions[order], np.searchsorted(ranks[order], np.arange(1, comm.size)))
    answers = large(comm).alltoall(list(map(answer, large(comm).alltoall(asked))))
    return np.concatenate(answers)[np.argsort(order)]


def _full(share: _Share, comm: MPI.Comm) -> tuple[fd.MeshGeometry, Indices, Indices]:
    """Return the mesh, and which of the share's vertices and cells it owns, in its own order."""
    plex = _plex(share, comm)
    mesh, owned, cells = mesh_as_distributed(plex, comm), owned_points(plex), len(share.rows)
    vertices = owned[(cells <= owned) & (owned < cells + len(share.numbers))] - cells
    return mesh, vertices, owned[owned < cells]


def _lean(share: _Share, comm: MPI.Comm) -> tuple[fd.MeshGeometry, Indices, Indices]:
    """Return the same for pentatopes. The order of a cell's corners depends on no numbering."""
    mesh, highest = share.mesh, np.zeros(len(share.numbers), dtype=share.owners.dtype)
    for rank in distinct(share.owners):
        highest[mesh.cells[share.owners == rank]] = rank
    # At the halo's rim some cells around a vertex are missing. The owner of any one has them all.
    owners = _asked(share.numbers, highest, lambda k: highest[places(share.numbers, k)], comm)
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
    tables = Tables(corners, of_vertices, of_cells, surface, labels)
    result = lean_mesh(tables, mesh.points[vertices], comm)
    return result, vertices[: of_vertices.owned], cells[: of_cells.owned]


def _share(mesh: Simplices, starts: Indices, rank: int, positions: Indices) -> _Share:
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
    return _Share(part, np.flatnonzero(is_near), rows, owners, positions[is_near])


def _plex(share: _Share, comm: MPI.Comm) -> PETSc.DMPlex:
    mesh = share.mesh
    skeleton = Skeleton(mesh.cells, len(mesh.points))
    firsts = point_starts(list(map(len, skeleton.simplices)))
    corners = [*skeleton.simplices[:-1], _oriented(mesh, share.positions)]
    tables = [_cones(skeleton, rows, firsts[k - 1]) for k, rows in enumerate(corners)]
    cones, orientations = zip(*tables, strict=True)
    plex = plex_from_cones(cones, orientations, mesh.points, comm)
    found = {m: skeleton.find(facets) for m, facets in mesh.facet_groups.items()}
    add_label(plex, FACET_LABEL, {m: firsts[-2] + f[f >= 0] for m, f in found.items()})
    if mesh.cell_groups:
        add_label(plex, CELL_LABEL, mesh.cell_groups)
    if comm.size > 1:
        owners = _owners(cones, firsts, share.owners)
        links = [
            _links(skeleton, k, first, share.numbers, owners[k], comm)
            for k, first in enumerate(firsts)
        ]
        link_halo(plex, cones, np.concatenate(links), comm)
    return plex


def _oriented(mesh: Simplices, positions: Indices) -> Indices:
    """Return each cell's vertices in an order that depends on their positions alone.

    PETSc refines a tetrahedron along the line between the middles of its edges 01 and 23. This
    order makes that Bey's line, on any number of ranks.
    """
    cells = np.take_along_axis(mesh.cells, np.argsort(positions[mesh.cells], axis=1), axis=1)
    dimension = mesh.points.shape[1]
    if dimension == 3:
        cells = cells[:, [0, 2, 1, 3]]
    # PETSc's reference triangle has a positive determinant, and its tetrahedron a negative.
    is_flipped = replace(mesh, cells=cells).determinants() * (-1) ** dimension < 0
    cells[is_flipped, :2] = cells[is_flipped, 1::-1]
    return cells


def _cones(skeleton: Skeleton, rows: Indices, first: int) -> tuple[Indices, Indices]:
    """Return the facets of the simplices with these vertices, and how they lie in those."""
    width = rows.shape[1] - 1
    facets, digits = FACETS.get(width, []), 3 ** np.arange(width)
    codes = np.zeros(3**width, dtype=np.int8)
    for ranking, code in ORIENTATIONS.items():
        if len(ranking) == width:
            codes[digits @ ranking] = code
    cones = np.empty((len(rows), len(facets)), dtype=PETSc.IntType)
    orientations = np.empty(cones.shape, dtype=np.int8)
    for column, facet in enumerate(facets):
        corners = [rows[:, j] for j in facet]
        rankings = [sum((own > other).view(np.int8) for other in corners) for own in corners]
        cones[:, column] = first + skeleton.find(_in_order(corners, rankings))
        orientations[:, column] = codes[sum(map(np.multiply, digits.tolist(), rankings))]
    return cones, orientations


def _in_order(corners: list[Indices], rankings: list[Any]) -> Indices:
    """Return rows of these columns, each at its ranking. Sorting short rows takes far longer."""
    places = range(len(corners))
    return np.transpose(
        [sum(c * (r == k) for c, r in zip(corners, rankings, strict=True)) for k in places]
    )


def _owners(cones: Sequence[Indices], firsts: list[int], of_cells: Indices) -> list[Indices]:
    """Return for the simplices of each dimension the highest rank of a cell around them here."""
    owners = [of_cells]
    for k in range(len(cones) - 1, 0, -1):
        highest = np.empty(len(cones[k - 1]), dtype=of_cells.dtype)
        for rank in distinct(of_cells):
            highest[cones[k][owners[0] == rank] - firsts[k - 1]] = rank
        owners.insert(0, highest)
    return owners


def _links(
    skeleton: Skeleton, k: int, first: int, numbers: Indices, owners: Indices, comm: MPI.Comm
) -> Indices:
    """Find the owners of the halo's simplices of dimension k, and their own numbers of those."""
    halo = np.flatnonzero(owners != comm.rank)
    rows = numbers[skeleton.simplices[k][halo]]

    def ask(ranks: Indices, answer: Callable[[Indices], Indices]) -> Indices:
        return _asked(rows, ranks, lambda k: answer(skeleton.find(places(numbers, k))), comm)

    # At the halo's rim some cells around a simplex are missing. The owner of any one has them all.
    ranks = ask(owners[halo], lambda found: owners[found])
    return np.column_stack([first + halo, ranks, ask(ranks, lambda found: first + found)])
