"""The rows of a block matrix that other ranks own, and to which this rank's rows couple."""

from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from ..backend import petsc_c
from ..mesh.arrays.simplices import Array, Indices, places

Parts = list[tuple[Any, Any, Any]]
"""What `petsc_c.compressed_rows` lends."""


class Overlap:
    """`numbers` has the global ones of the owned rows, and then of those others.

    `starts` and `columns` are the others' pattern, in that order, with −1 for any further column.
    """

    def __init__(self, matrix: PETSc.Mat) -> None:
        comm, width = matrix.comm.tompi4py(), matrix.getBlockSize()
        self._comm, self._scatter = comm, None
        firsts, others = matrix.getOwnershipRanges() // width, petsc_c.other_columns(matrix)
        own = np.arange(*firsts[comm.rank : comm.rank + 2], dtype=PETSc.IntType)
        self.numbers = np.concatenate([own, others])
        asked = comm.alltoall(np.split(others, np.searchsorted(others, firsts[1:-1])))
        self._sent = [rows - firsts[comm.rank] for rows in asked]
        with petsc_c.compressed_rows(matrix) as parts:
            self._blocks = [[_blocks_in(k[0], rows) for k in parts] for rows in self._sent]
            named = [(k[1], names) for k, names in zip(parts, (own, others), strict=False)]
            answers = [
                np.hstack(
                    [
                        [own[rows], names[columns[blocks]]]
                        for (rows, blocks), (columns, names) in zip(sent, named, strict=True)
                    ]
                )
                for sent in self._blocks
            ]
        rows, columns = np.hstack(comm.alltoall(answers))
        self._order = np.argsort(rows, kind="stable")
        self.starts = np.append(np.searchsorted(rows[self._order], others), len(rows))
        as_own, as_other = (places(k, columns[self._order]) for k in (own, others))
        self.columns = np.where(as_other < 0, as_own, len(own) + as_other).astype(PETSc.IntType)
        self.starts = self.starts.astype(PETSc.IntType)
        if comm.size > 1:
            self._beyond = PETSc.Vec().createSeq(width * len(others), comm=PETSc.COMM_SELF)
            chosen = PETSc.IS().createBlock(width, others, comm=PETSc.COMM_SELF)
            self._scatter = PETSc.Scatter().create(
                matrix.createVecRight(), chosen, self._beyond, None
            )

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
