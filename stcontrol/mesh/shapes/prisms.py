"""Cut the prisms over a mesh of Ω into simplices. Each MPI rank cuts only its own.

A prism is cut into the paths that rise through its vertices in their order, on which neighbours
agree. Path j has the vertices up to j at the earlier time, and those from j on at the later.
"""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ...backend.plex import CELL_LABEL, FACET_LABEL
from ...backend.share import Shared
from ..arrays.simplices import Indices, Simplices
from ..arrays.stars import Stars
from ..markers import set_names
from ..parallel.links import linked
from ..parallel.partition import partition_points, slab_count
from ..parallel.share import Share


def prism_mesh(
    base: Simplices, times: Sequence[float], comm: MPI.Comm, ends: Sequence[int] = ()
) -> fd.MeshGeometry:
    """Return the mesh of Q, given all of Ω's on each rank. `ends` are markers for its end faces.

    A rank owns the prisms over one part of Ω in one slab of time.
    """
    base, steps = _in_order(base), len(times) - 1
    share = _Part(base, steps, comm)
    vertices, places = share.vertices()
    cells, corners = share.cells(places)
    stars = Stars(base.cells, len(base.points), comm)
    walls = {m: share.sides(stars.sides(facets)) for m, facets in base.facet_groups.items()}
    faces = share.end_faces()
    surface = np.sort(np.concatenate([share.sides(np.flatnonzero(stars.twins() < 0)), *faces]))
    labels = {
        FACET_LABEL: walls | dict(zip(ends, faces, strict=False)),
        CELL_LABEL: {m: share.above(rows).ravel() for m, rows in base.cell_groups.items()},
    }
    level, vertex = np.divmod(vertices[0], len(base.points))
    points = np.column_stack([base.points[vertex], np.take(times, level)])
    mesh, _ = Share(comm, points, corners, linked(*vertices, comm), cells, surface, labels).mesh()
    set_names(mesh, base.names)
    return mesh


class _Part:
    """A rank's part of a cylinder: its `own` cells of Ω in its `slab`, and all that touch those.

    Owned vertices and cells are numbered time after time, in the order of Ω's.
    """

    def __init__(self, base: Simplices, steps: int, comm: MPI.Comm) -> None:
        self._base, self._steps, self._comm = base, steps, comm
        scaled = base.points / base.mean_extents()
        slabs = slab_count(np.ptp(scaled, axis=0).max(), steps, comm.size)
        self._parts = comm.size // slabs
        slab, part = divmod(comm.rank, self._parts)
        self._slab_of = np.arange(steps) * slabs // steps
        self._part_of = np.empty(len(base.cells), dtype=int)
        for i, rows in enumerate(partition_points(scaled[base.cells].mean(axis=1), self._parts)):
            self._part_of[rows] = i
        self._own, self._slab = np.flatnonzero(self._part_of == part), self._slab_of == slab
        self._near = np.flatnonzero(np.isin(base.cells, base.cells[self._own]).any(axis=1))
        self._layers = np.flatnonzero(np.convolve(self._slab, [1, 1, 1])[1:-1])

    def vertices(self) -> tuple[tuple[Indices, Indices], Indices]:
        """Return their numbers in Q with their owners, and a table of their places here."""
        base, highest = self._base, np.zeros(len(self._base.points), dtype=int)
        np.maximum.at(highest, base.cells, self._part_of[:, None])
        feet, levels = np.unique(base.cells[self._near]), np.union1d(self._layers, self._layers + 1)
        slabs = self._slab_of[np.minimum(levels, self._steps - 1)]
        owners = np.add.outer(slabs * self._parts, highest[feet]).ravel()
        order = np.argsort(owners != self._comm.rank, kind="stable")
        places = np.empty((len(levels), len(base.points)), dtype=PETSc.IntType)
        places[:, feet] = np.argsort(order).reshape(len(levels), len(feet))
        return (np.add.outer(levels * len(base.points), feet).ravel()[order], owners[order]), places

    def cells(self, places: Indices) -> tuple[Shared, Indices]:
        """Return how they are shared, and their corners."""
        base, width = self._base, self._base.cells.shape[1]
        owners = np.add.outer(self._slab_of[self._layers] * self._parts, self._part_of[self._near])
        corners = np.empty((owners.size, width, width + 1), dtype=PETSc.IntType)
        filled, numbers, ranks = 0, [], []
        for is_own in (True, False):
            for i, layer in enumerate(self._layers):
                chosen = (owners[i] == self._comm.rank) == is_own
                rows = self._near[chosen]
                paths = _paths(*(places[k][base.cells[rows]] for k in (i, i + 1)))
                np.stack(paths, axis=1, out=corners[filled : (filled := filled + len(rows))])
                numbers.append(layer * len(base.cells) + rows)
                ranks.append(owners[i, chosen])
        owned, links = linked(np.concatenate(numbers), np.concatenate(ranks), self._comm)
        links = np.repeat(links * [1, width], width, axis=0)
        links[:, 1] += np.arange(len(links)) % width
        return Shared(owned * width, links), corners.reshape(-1, width + 1)

    def above(self, rows: Indices) -> Indices:
        """Return the owned cells over these of Ω, as steps × those × paths."""
        own, width = np.flatnonzero(np.isin(self._own, rows)), self._base.cells.shape[1]
        prisms = np.add.outer(np.arange(self._slab.sum()) * len(self._own), own)
        return np.add.outer(width * prisms, np.arange(width), dtype=PETSc.IntType)

    def sides(self, of_the_base: Indices) -> Indices:
        """Return the owned sides over these. The path that rises at a corner never lacks it."""
        width, found = self._base.cells.shape[1], []
        rows, lacking = np.divmod(of_the_base[of_the_base >= 0], width)
        for corner in range(width):
            cells = self.above(rows[lacking == corner])
            for j in set(range(width)) - {corner}:
                found.append((width + 1) * cells[..., j].ravel() + corner + (corner > j))
        return np.sort(np.concatenate(found))

    def end_faces(self) -> list[Indices]:
        """Return the owned sides at the first time and at the last."""
        width = self._base.cells.shape[1]
        prisms = np.arange(len(self._own), dtype=PETSc.IntType)
        first = (width + 1) * (width * prisms + width - 1) + width
        last = (width + 1) * width * (prisms + int(self._slab.sum() - 1) * len(prisms))
        return [first[: None if self._slab[0] else 0], last[: None if self._slab[-1] else 0]]


def _in_order(base: Simplices) -> Simplices:
    """Numbering by position gives one mesh on any number of ranks, and Kuhn's on a Kuhn mesh."""
    return base.renumbered(base.by_position())[0]


def _paths(below: Indices, above: Indices) -> list[Indices]:
    return [np.hstack([below[:, : j + 1], above[:, j:]]) for j in range(below.shape[1])]
