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


def with_heavier_diagonal(matrix: PETSc.Mat, shares: Array, room: PETSc.Mat | None) -> PETSc.Mat:
    """Return a copy in which each entry of the diagonal blocks gains from its row.

    The row is that of the scalar matrix which this entry of all blocks makes up. `shares` has two
    blocks: for the sum of its moduli, and for its sum where that is positive.
    """
    same = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
    copy = matrix.duplicate(copy=True) if room is None else matrix.copy(room, same)
    with petsc_c.entries(copy) as arrays:
        for array in arrays:
            np.abs(array, out=array)
    gains = shares[0] * _row_sums(copy) + shares[1] * np.maximum(_row_sums(matrix), 0)
    add_to_diagonal(matrix.copy(copy, same), gains)
    return copy


def _row_sums(matrix: PETSc.Mat) -> Array:
    """Return the sum of the blocks in each owned row."""
    width, (ones, sums), columns = matrix.getBlockSize(), matrix.createVecs(), []
    for unit in np.eye(width):
        ones.array.reshape(-1, width)[:] = unit
        matrix.mult(ones, sums)
        columns.append(np.array(sums.array_r).reshape(-1, width))
    return np.stack(columns, axis=-1)
