"""Changes to the diagonal blocks of a block matrix."""

import numpy as np
from firedrake.petsc import PETSc

from ..backend import petsc_c
from ..mesh.simplices import Array


def add_to_diagonal(matrix: PETSc.Mat, blocks: Array) -> None:
    """Add a square block for each owned vertex."""
    width = matrix.getBlockSize()
    first, stop = matrix.getOwnershipRange()
    if stop > first:
        rows = np.arange(first // width, stop // width, dtype=PETSc.IntType)[:, None]
        matrix.setValuesBlockedRCV(rows, rows, blocks.reshape(len(rows), -1), addv=True)
    matrix.assemble()


def add_to_entry(matrix: PETSc.Mat, row: int, column: int, values: Array) -> None:
    """Add to one entry of the diagonal block of each owned vertex."""
    start, stop = matrix.getOwnershipRange()
    firsts = np.arange(start, stop, matrix.getBlockSize(), dtype=PETSc.IntType)
    if len(firsts):
        places = (np.array(k)[:, None] for k in (firsts + row, firsts + column, values))
        matrix.setValuesRCV(*places, addv=True)
    matrix.assemble()


def copied(matrix: PETSc.Mat, room: PETSc.Mat | None) -> PETSc.Mat:
    """Return a copy: a new one, or in the `room` of an earlier."""
    same = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
    return matrix.duplicate(copy=True) if room is None else matrix.copy(room, same)


def with_heavier_diagonal(matrix: PETSc.Mat, shares: Array, room: PETSc.Mat | None) -> PETSc.Mat:
    """Return a copy in which each entry of the diagonal blocks gains from its row.

    The row is that of the scalar matrix which this entry of all blocks makes up. `shares` has two
    tables, which repeat along the diagonal of a block: for the sum of the row's moduli, and for its
    sum where that is positive.
    """
    copy, repeats = copied(matrix, room), matrix.getBlockSize() // shares.shape[-1]
    shares = np.kron(np.eye(repeats), shares).astype(float)
    with petsc_c.entries(copy) as arrays:
        for array in arrays:
            np.abs(array, out=array)
    gains = shares[0] * _row_sums(copy) + shares[1] * np.maximum(_row_sums(matrix), 0)
    add_to_diagonal(copied(matrix, copy), gains)
    return copy


def _row_sums(matrix: PETSc.Mat) -> Array:
    """Return the sum of the blocks in each owned row."""
    width, (ones, sums), columns = matrix.getBlockSize(), matrix.createVecs(), []
    for unit in np.eye(width):
        ones.array.reshape(-1, width)[:] = unit
        matrix.mult(ones, sums)
        columns.append(np.array(sums.array_r).reshape(-1, width))
    return np.stack(columns, axis=-1)
