"""The rows of a block matrix that other ranks own, within some couplings of this rank's rows."""

from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from ..backend import petsc_c
from ..mesh.arrays.simplices import Array, Indices, places

Parts = list[tuple[Any, Any, Any]]
"""What `petsc_c.compressed_rows` lends."""


class Overlap:
    """`numbers` has the global ones of the owned rows, and then of those others.

    Those lie within so many `layers`. `starts` and `columns` are their pattern, in that order, with
    −1 for any further column. `nearest` has the places in `numbers` of the `other_columns`.
    """

    def __init__(self, matrix: PETSc.Mat, layers: int) -> None:
        comm, width = matrix.comm.tompi4py(), matrix.getBlockSize()
        self._comm, self._scatter = comm, None
        firsts, nearest = matrix.getOwnershipRanges() // width, petsc_c.other_columns(matrix)
        own = np.arange(*firsts[comm.rank : comm.rank + 2], dtype=PETSc.IntType)
        others = columns = nearest
        with petsc_c.compressed_rows(matrix) as parts:
            for _ in range(layers):
                is_own = (firsts[comm.rank] <= columns) & (columns < firsts[comm.rank + 1])
                others = np.union1d(others, columns[~is_own])
                asked = comm.alltoall(np.split(others, np.searchsorted(others, firsts[1:-1])))
                self._sent = [rows - firsts[comm.rank] for rows in asked]
                rows, columns = self._pattern(parts, (own, nearest))
        self.numbers = np.concatenate([own, others])
        self.nearest = len(own) + np.searchsorted(others, nearest)
        self._order = np.argsort(rows, kind="stable")
        starts = np.searchsorted(rows[self._order], others)
        self.starts = np.append(starts, len(rows)).astype(PETSc.IntType)
        as_own, as_other = (places(k, columns[self._order]) for k in (own, others))
        self.columns = np.where(as_other < 0, as_own, len(own) + as_other).astype(PETSc.IntType)
        if comm.size > 1:
            self._beyond = PETSc.Vec().createSeq(width * len(others), comm=PETSc.COMM_SELF)
            chosen = PETSc.IS().createBlock(width, others, comm=PETSc.COMM_SELF)
            self._scatter = PETSc.Scatter().create(
                matrix.createVecRight(), chosen, self._beyond, None
            )

    def _pattern(self, parts: Parts, names: tuple[Indices, Indices]) -> Indices:
        """Return the global row and column of each block that the other ranks will send."""
        self._blocks = [[_blocks_in(k[0], rows) for k in parts] for rows in self._sent]
        answers = []
        for sent in self._blocks:
            triples = zip(sent, parts, names, strict=False)
            pairs = [[names[0][rows], own[k[1][blocks]]] for (rows, blocks), k, own in triples]
            answers.append(np.hstack(pairs))
        return np.hstack(self._comm.alltoall(answers))

    def values(self, parts: Parts) -> Array:
        """Return the blocks of the other rows, in a matrix with the same pattern."""
        answers = [
            np.vstack([k[2][blocks] for k, (_, blocks) in zip(parts, sent, strict=True)])
            for sent in self._blocks
        ]
        return np.vstack(self._comm.alltoall(answers))[self._order]

    def extended(self, owned: Array) -> Array:
        """Return something of each owned row, followed by that of the others."""
        return np.concatenate([owned, *self._comm.alltoall([owned[k] for k in self._sent])])

    def beyond(self, vector: PETSc.Vec) -> Array | None:
        """Return a vector's entries in the other rows, which last until the next call."""
        if self._scatter is None:
            return None
        self._scatter.scatter(vector, self._beyond)
        return np.asarray(self._beyond.array_r)


def _blocks_in(starts: Indices, rows: Indices) -> tuple[Indices, Indices]:
    """Return the row and the place of each block in these rows."""
    counts = starts[rows + 1] - starts[rows]
    offsets = np.repeat(starts[rows] - np.cumsum(counts) + counts, counts)
    return np.repeat(rows, counts), offsets + np.arange(len(offsets))
