"""The cells around each vertex, and from those its neighbours and the facets between the cells.

A side is a facet of one cell: that cell's number times its corners, plus the corner that it lacks.
"""

from pathlib import Path

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ...backend import native
from .simplices import Indices


class Stars:
    """Those of some cells, in any dimension. All ranks of `comm` build theirs together."""

    def __init__(self, cells: Indices, vertices: int, comm: MPI.Comm) -> None:
        self._cells = cells = np.ascontiguousarray(cells, dtype=PETSc.IntType)
        self._starts = np.zeros(vertices + 2, dtype=PETSc.IntType)
        self._library = native.Library(
            Path(__file__).with_suffix(".c"), comm, CORNERS=cells.shape[1]
        )
        self._data = native.record(len(cells), vertices, cells, self._starts, _room(cells.size))
        self._library.call("fill", self._data)

    def neighbours(self, rows: int) -> tuple[Indices, Indices]:
        """Return each of the first so many vertices with its neighbours, as compressed rows."""
        starts, seen = _room(rows + 1), np.full_like(self._starts, -1)
        columns = _room(self._cells.size * self._cells.shape[1])  # Most is never touched.
        self._library.call("neighbours", self._data, rows, seen, starts, columns)
        return starts, columns[: starts[-1]].copy()

    def twins(self) -> Indices:
        """Return for each side that of the cell beyond, or −1."""
        most = int(np.diff(self._starts).max()) * self._cells.shape[1]
        size, twins = 2 << most.bit_length(), np.full_like(self._cells, -1)
        self._library.call("pair", self._data, size, *np.full((2, size), -1, twins.dtype), twins)
        return twins

    def sides(self, facets: Indices) -> Indices:
        """Return for each row of vertices the first side that has them, or −1."""
        found, facets = _room(len(facets)), np.ascontiguousarray(facets, dtype=PETSc.IntType)
        self._library.call("sides", self._data, len(facets), facets, found)
        return found


def _room(count: int) -> Indices:
    return np.empty(count, dtype=PETSc.IntType)
