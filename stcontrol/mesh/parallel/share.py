"""Turn each rank's cells into a Firedrake mesh, and find what that is asked for later."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ...backend.lean import lean_mesh
from ...backend.pentatope import AXES
from ...backend.plex import CELL_LABEL, FACET_LABEL
from ...backend.share import NONE, Shared, Tables
from ..arrays.simplices import Indices
from ..arrays.skeleton import Skeleton
from ..arrays.stars import Stars
from .completion import completed
from .links import from_owners, global_links


@dataclass(frozen=True)
class Share(Tables):
    """Below four axes, the corners of a cell with no vertex in the halo must rise."""

    def mesh(self) -> tuple[fd.MeshGeometry, Indices | slice]:
        """Return the mesh, and the owned cells in its order."""
        if self.axes == AXES:
            return lean_mesh(self), slice(self.cells.owned)
        if self.comm.size == 1:
            return lean_mesh(replace(self, core=self.cells.owned)), slice(None)
        tables, order = self._in_firedrakes_order()
        return lean_mesh(tables), order

    def count(self, dimension: int) -> int:
        """See `Tables`."""
        known = {0: self.vertices.total, self.axes: self.cells.total}
        return known[dimension] if dimension in known else self._counts.get(dimension, 0)

    def facets(self) -> tuple[Shared, Indices]:
        """Those of the core come first, and the halo's last, each in the order of its first side.

        The inner facets of pentatopes all share one node.
        """
        if self.axes == AXES:
            table = np.full(self.corners.shape, len(self.surface), dtype=PETSc.IntType)
            table.reshape(-1)[self.surface] = np.arange(len(self.surface))
            return Shared(len(self.surface) + 1, NONE.reshape(0, 2)), table
        width, owned = self.axes + 1, self.cells.owned
        twins = Stars(self.corners, self.vertices.total, self.comm).twins().ravel()
        firsts = np.flatnonzero((twins < 0) | (twins > np.arange(len(twins), dtype=twins.dtype)))
        seconds = np.maximum(twins[firsts], firsts)
        is_higher = np.append(np.zeros(owned, bool), self.cells.links[:, 0] > self.comm.rank)
        is_own = (firsts < width * owned) & ~is_higher[seconds // width]
        classes = np.where(is_own, seconds >= width * self.core, np.int8(2))
        order, count = np.argsort(classes, kind="stable"), int(is_own.sum())
        table = np.empty(self.corners.shape, dtype=PETSc.IntType)
        for sides in firsts, seconds:
            table.reshape(-1)[sides[order]] = np.arange(len(order), dtype=table.dtype)
        numbers = np.full(len(order), -1)
        numbers[:count] = sum(self.comm.allgather(count)[: self.comm.rank]) + np.arange(count)
        for _ in range(2):  # First the owner of each cell learns all of its facets.
            theirs = from_owners(self.cells, lambda k: numbers[table[k]], self.comm)
            np.maximum.at(numbers, table[owned:], theirs)
        return global_links(count, numbers[count:], self.comm), table

    def plex(self) -> tuple[PETSc.DMPlex, Indices, Indices]:
        """See `Tables`."""
        return completed(self)

    @cached_property
    def _counts(self) -> dict[int, int]:
        skeleton = Skeleton(np.sort(self.corners), self.vertices.total, self.axes - 1)
        return dict(enumerate(map(len, skeleton.simplices)))

    def _in_firedrakes_order(self) -> tuple["Share", Indices]:
        """Put the core first, and each cell's corners in the order of their global numbers."""
        width, owned, comm = self.axes + 1, self.cells.owned, self.comm
        is_near = np.zeros(self.cells.total, dtype=bool)
        is_near[np.flatnonzero(self.corners.ravel() >= self.vertices.owned) // width] = True
        is_near[owned:] = True
        far, near = np.flatnonzero(~is_near), np.flatnonzero(is_near)
        order, row = np.concatenate([far, near]), np.empty(len(is_near), dtype=PETSc.IntType)
        row[order] = np.arange(len(order), dtype=row.dtype)
        corners = self.corners.take(order, axis=0)
        keys = self.vertices.global_numbers(comm)[rest := corners[len(far) :]]
        rest[:] = np.take_along_axis(rest, np.argsort(keys, axis=1), axis=1)

        def moved(sides: Indices) -> Indices:
            rows, lacking = row[sides // width], self.corners.ravel()[sides]
            return np.sort(width * rows + np.argmax(corners[rows] == lacking[:, None], axis=1))

        links = np.column_stack([self.cells.links[:, 0], from_owners(self.cells, row.take, comm)])
        cells, surface = Shared(owned, links), moved(self.surface)
        is_outer = np.zeros(corners.shape, dtype=bool)
        is_outer.reshape(-1)[surface] = True
        beyond = width * owned + np.flatnonzero(from_owners(cells, is_outer.__getitem__, comm))
        labels: Mapping[str, Mapping[int, Indices]] = {
            FACET_LABEL: {m: moved(k) for m, k in self.labels[FACET_LABEL].items()},
            CELL_LABEL: {m: np.sort(row[k]) for m, k in self.labels[CELL_LABEL].items()},
        }
        parts = self.points, corners, self.vertices, cells, surface, labels, len(far), beyond
        return Share(comm, *parts), order[:owned]
