"""What follows from the cones of a DMPlex of simplices, for all points at once."""

import itertools

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import NDArray

from ..chunks import chunks
from . import petsc_c
from .numbering import Numbers

# PETSc keeps a type that it has seen, so these must be MPI's own. It cannot add int8_t.
_UNITS = {1: MPI.SIGNED_CHAR, 4: MPI.INT, 8: MPI.INT64_T}


class Cones:
    """`rows[k]` lists the facets of each simplex of dimension k, and `points[k]` spans those.

    The rows are PETSc's own memory.
    """

    def __init__(self, plex: PETSc.DMPlex) -> None:
        self._plex, self.size = plex, plex.getChart()[1]
        self.points = [slice(*plex.getDepthStratum(k)) for k in range(plex.getDimension() + 1)]
        self.rows = [petsc_c.cones(plex, span, k and k + 1) for k, span in enumerate(self.points)]

    def closure(self, facets: Numbers) -> NDArray[np.bool_]:
        """Return which points lie in these facets, or in those that other ranks give."""
        flags = np.zeros(self.size, dtype=np.int8)
        flags[facets] = 1
        for span, rows in zip(self.points[-2:0:-1], self.rows[-2:0:-1], strict=True):
            flags[rows.compress(flags[span].view(bool), axis=0)] = 1
        self.share(flags, MPI.MAX)
        return flags.view(bool)

    def share(self, values: Numbers, operation: MPI.Op | None = None) -> None:
        """Give the halo's points the values of their owners, after an `operation` on all copies."""
        if self._plex.comm.size > 1:
            forest, unit = self._plex.getPointSF(), _UNITS[values.itemsize]
            if operation is not None:
                forest.reduceBegin(unit, values, values, operation)
                forest.reduceEnd(unit, values, values, operation)
            forest.bcastBegin(unit, values, values, MPI.REPLACE)
            forest.bcastEnd(unit, values, values, MPI.REPLACE)

    def sums(self, keys: Numbers) -> Numbers:
        """Return for each point the sum of the `keys` of its vertices.

        Less the sum for one of its facets, that is the key of the vertex opposite.
        """
        sums = np.empty(self.size, dtype=keys.dtype)
        sums[self.points[0]] = keys
        for k, (span, rows) in list(enumerate(zip(self.points, self.rows, strict=True)))[1:]:
            for part in chunks(len(rows)):
                sums[span][part] = sum(sums.take(rows[part]).T) // k
        return sums

    def opposite(self, k: int, points: Numbers, sums: Numbers) -> tuple[Numbers, Numbers]:
        """Return the facets of these simplices of dimension k, and the key opposite each."""
        facets = self.rows[k].take(points - self.points[k].start, axis=0)
        return facets, sums.take(points)[:, None] - sums.take(facets)

    def ordered_closure(self, cells: Numbers, keys: Numbers) -> Numbers:
        """Return the points of each cell in FIAT's order, with its vertices by rising key.

        The keys number the vertices from zero.
        """
        sums, dimension = self.sums(keys), len(self.rows) - 1
        vertices = self.points[0].start + np.argsort(keys)

        def ordered(k: int, points: Numbers) -> tuple[Numbers, Numbers]:
            facets, opposite = self.opposite(k, points, sums)
            order = np.argsort(opposite, axis=1)
            return np.take_along_axis(facets, order, 1), np.take_along_axis(opposite, order, 1)

        closure = np.empty((len(cells), 2 ** (dimension + 1) - 1), dtype=PETSc.IntType)
        for part in chunks(len(cells)):
            facets, corners = ordered(dimension, cells[part])
            edges = []
            if dimension == 3:  # FIAT sorts them by the two vertices that they lack.
                sides = [ordered(2, facet)[0] for facet in facets.T[:3]]
                edges = [sides[i][:, j - 1] for i, j in itertools.combinations(range(4), 2)]
            closure[part] = np.column_stack([vertices[corners], *edges, facets, cells[part]])
        return closure
