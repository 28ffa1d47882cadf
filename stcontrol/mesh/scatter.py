"""Turn arrays on the first MPI rank into a distributed Firedrake mesh.

That rank only sorts and deals out the cells. Each rank finds the edges and facets of its share.
A rank owns a range of the vertices, and every simplex whose lowest vertex is among them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from .blocks import FLATNESS
from .markers import set_names
from .plex import (
    FACETS,
    ORIENTATIONS,
    add_label,
    link_halo,
    mesh_as_distributed,
    plex_from_cones,
    point_starts,
)
from .simplices import Array, Indices, Simplices, places
from .skeleton import Skeleton

T = TypeVar("T")


@dataclass(frozen=True)
class Scattered:
    """A Firedrake mesh, and on the first rank its arrays.

    Those list the vertices and cells in the order of P1 and DG0, one rank after the other.
    Vertex i of `arrays` is vertex `order[i]` of the arrays that were given, and `cell_order` says
    the same of the cells.
    """

    mesh: fd.MeshGeometry
    arrays: Simplices | None
    order: Indices | None
    cell_order: Indices | None


def on_first_rank(comm: MPI.Comm, work: Callable[[], T]) -> T | None:
    """Return the result of `work` on the first rank. If it raises, so do all ranks."""
    result, failure = None, None
    if comm.rank == 0:
        try:
            result = work()
        except Exception as error:
            failure = error
    if (received := comm.bcast(failure)) is not None:
        raise failure or received
    return result


def scatter(mesh: Simplices | None, comm: MPI.Comm) -> Scattered:
    """Share the first rank's mesh equally among all. The others pass None."""

    def deal() -> tuple[Simplices, Indices, Indices, list[tuple[Simplices, Indices, Indices]]]:
        assert mesh is not None
        parts = _partition(mesh.points / mesh.mean_extents(), comm.size)
        order, starts = np.concatenate(parts), np.cumsum([0, *map(len, parts)])
        whole, cell_order = mesh.renumbered(order)
        shares = [_share(whole, *starts[rank : rank + 2]) for rank in range(comm.size)]
        return whole, order, cell_order, [(*share, starts) for share in shares]

    whole, order, cell_order, shares = on_first_rank(comm, deal) or (None, None, None, None)
    share, numbers, starts = comm.scatter(shares)
    del shares
    result = mesh_as_distributed(_plex(share, numbers, starts, comm), comm)
    set_names(result, share.names)
    return Scattered(result, whole, order, cell_order)


def _partition(points: Array, ranks: int) -> list[Indices]:
    """Return the vertices of each rank, cut as the blocks of a box are. Neighbours stay near."""

    def bisect(vertices: Indices, ranks: int) -> list[Indices]:
        if ranks == 1 or not len(vertices):
            return [vertices] * ranks
        *space, time = np.ptp(points[vertices], axis=0)
        axis = -1 if FLATNESS * time > max(space) else space.index(max(space))
        order = np.argsort(points[vertices, axis], kind="stable")
        lower, upper = np.split(order, [len(vertices) * (ranks // 2) // ranks])
        halves = (lower, ranks // 2), (upper, ranks - ranks // 2)
        return [part for half, k in halves for part in bisect(vertices[np.sort(half)], k)]

    return bisect(_along_z_curve(points), ranks)


def _along_z_curve(points: Array) -> Indices:
    shifted, bits = points - points.min(axis=0), 12
    grid = (shifted * ((2**bits - 1) / shifted.max())).astype(np.int64)
    steps, axes = np.arange(2**bits), points.shape[1]
    spread = sum((steps >> bit & 1) << (axes * bit) for bit in range(bits))
    return np.argsort(sum(np.take(spread, grid[:, i]) << i for i in range(axes)), kind="stable")


def _share(mesh: Simplices, first: int, stop: int) -> tuple[Simplices, Indices]:
    """Return the cells at a rank's own vertices and cells, and the numbers of their vertices."""
    is_near = np.zeros(len(mesh.points), dtype=bool)
    is_near[first:stop] = True
    is_near[mesh.cells[slice(*np.searchsorted(mesh.cells[:, 0], [first, stop]))]] = True
    rows = np.flatnonzero(np.any([is_near[corner] for corner in mesh.cells.T], axis=0))
    is_near[mesh.cells[rows]] = True
    local = np.cumsum(is_near, dtype=PETSc.IntType) - 1
    cell_groups = {m: places(rows, group) for m, group in mesh.cell_groups.items()}
    share = replace(
        mesh,
        points=mesh.points[is_near],
        cells=local[mesh.cells[rows]],
        facet_groups={m: local[f[is_near[f].all(axis=1)]] for m, f in mesh.facet_groups.items()},
        cell_groups={m: group[group >= 0] for m, group in cell_groups.items()},
    )
    return share, np.flatnonzero(is_near)


def _plex(share: Simplices, numbers: Indices, starts: Indices, comm: MPI.Comm) -> PETSc.DMPlex:
    skeleton, dimension = Skeleton(share.cells, len(numbers)), share.points.shape[1]
    is_flipped = share.determinants() * (-1) ** dimension < 0
    tables = [
        _cones(skeleton, k, is_flipped if k == dimension else None) for k in range(dimension + 1)
    ]
    cones, orientations = zip(*tables, strict=True)
    plex = plex_from_cones(cones, orientations, share.points, comm)
    firsts = point_starts(list(map(len, cones)))
    found = {m: skeleton.find(facets) for m, facets in share.facet_groups.items()}
    add_label(plex, "Face Sets", {m: firsts[-2] + f[f >= 0] for m, f in found.items()})
    if share.cell_groups:
        add_label(plex, "Cell Sets", share.cell_groups)
    if comm.size > 1:
        owners = np.searchsorted(starts, numbers, side="right") - 1
        links = [
            _links(skeleton, k, firsts[k], numbers, owners, comm) for k in range(dimension + 1)
        ]
        link_halo(plex, np.concatenate(links), comm)
    return plex


def _cones(skeleton: Skeleton, k: int, is_flipped: Indices | None) -> tuple[Indices, Indices]:
    """Return the facets of the simplices of dimension k. Flipped ones swap two vertices."""
    rows, facets = skeleton.simplices[k], FACETS.get(k, [])
    cones = np.empty((len(rows), len(facets)), dtype=PETSc.IntType)
    orientations = np.empty(cones.shape, dtype=np.int8)
    first = point_starts(list(map(len, skeleton.simplices)))[k - 1]
    variants: list[tuple[slice | Indices, tuple[int, ...]]] = [(slice(None), (0, 1, 2, 3))]
    if is_flipped is not None:
        variants = [(~is_flipped, (0, 1, 2, 3)), (is_flipped, (1, 0, 2, 3))]
    for chosen, vertices in variants:
        some = rows[chosen]
        for column, facet in enumerate(facets):
            corners = [vertices[j] for j in facet]
            rising = sorted(corners)
            cones[chosen, column] = first + skeleton.find(some[:, rising])
            orientations[chosen, column] = ORIENTATIONS[tuple(map(rising.index, corners))]
    return cones, orientations


def _links(
    skeleton: Skeleton, k: int, first: int, numbers: Indices, owners: Indices, comm: MPI.Comm
) -> Indices:
    """Ask the owners of the halo's simplices of dimension k for their own numbers of those."""
    rows = skeleton.simplices[k]
    ranks = owners[rows[:, 0]]
    halo = np.flatnonzero(ranks != comm.rank)  # Sorted by rank, as the rows are by first vertex.
    asked = np.split(numbers[rows[halo]], np.searchsorted(ranks[halo], np.arange(1, comm.size)))
    answers = [first + skeleton.find(np.searchsorted(numbers, q)) for q in comm.alltoall(asked)]
    return np.column_stack([first + halo, ranks[halo], np.concatenate(comm.alltoall(answers))])
