"""Changes to some entries of a block matrix."""

from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..backend.petsc_c import set_pattern
from ..mesh.arrays.simplices import Array, Indices


def add_to_pairs(matrix: PETSc.Mat, blocks: Array) -> None:
    """Add a block of 2 × 2 on the diagonal, for each owned vertex and each pair of its unknowns."""
    rows = np.arange(*matrix.getOwnershipRange(), dtype=PETSc.IntType).reshape(-1, 2)
    if len(rows):
        matrix.setValuesRCV(rows, rows, blocks.reshape(-1, 4), addv=True)
    matrix.assemble()


def add_to_entry(matrix: PETSc.Mat, row: int, column: int, values: Array) -> None:
    """Add to one entry of the diagonal block of each owned vertex."""
    start, stop = matrix.getOwnershipRange()
    firsts = np.arange(start, stop, matrix.getBlockSize(), dtype=PETSc.IntType)
    if len(firsts):
        places = (np.array(k)[:, None] for k in (firsts + row, firsts + column, values))
        matrix.setValuesRCV(*places, addv=True)
    matrix.assemble()


def pin(matrix: PETSc.Mat, rows: Indices) -> None:
    """Clear these owned rows and their columns, but for a small share of the diagonal.

    Multigrid's interpolations know no pins. A 1 here would swamp the free unknowns of an
    aggregate, and a 0 would leave a coarse matrix singular where a whole aggregate is pinned.
    """
    diagonal = matrix.getDiagonal()
    matrix.zeroRowsColumns((rows + matrix.getOwnershipRange()[0]).astype(PETSc.IntType))
    sizes = np.abs(diagonal.array_r[rows])
    diagonal.array[rows] = 0.01 * np.where(sizes > 0, sizes, 1)
    matrix.setDiagonal(diagonal)


def add_entries(matrix: PETSc.Mat, rows: Indices, columns: Indices, entries: Array) -> None:
    """Add a small matrix for each row of these indices. A negative index is skipped."""
    if len(rows):
        places = (np.ascontiguousarray(k, dtype=PETSc.IntType) for k in (rows, columns))
        matrix.setValuesRCV(*places, np.reshape(entries, (len(rows), -1)), addv=True)


def copied(matrix: PETSc.Mat, room: PETSc.Mat | None) -> PETSc.Mat:
    """Return a copy: a new one, or in the `room` of an earlier."""
    same = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
    return matrix.duplicate(copy=True) if room is None else matrix.copy(room, same)


def with_pattern(graph: tuple[Any, Any], width: int, comm: MPI.Comm) -> PETSc.Mat:
    """Return a square matrix of such blocks. Unlike a duplicate, it gets PETSc's fast product."""
    size = width * (len(graph[0]) - 1), None
    matrix = PETSc.Mat().createBAIJ((size, size), width, nnz=0, comm=comm)
    set_pattern(matrix, *graph)
    return matrix
