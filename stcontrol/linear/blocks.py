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
    """Return a copy in which each entry of the diagonal blocks gains a share of its row's moduli.

    The row is that of the scalar matrix which this entry of all blocks makes up.
    """
    same, width = PETSc.Mat.Structure.SAME_NONZERO_PATTERN, matrix.getBlockSize()
    copy = matrix.duplicate(copy=True) if room is None else matrix.copy(room, same)
    with petsc_c.entries(copy) as arrays:
        for array in arrays:
            np.abs(array, out=array)
    (ones, sums), columns = matrix.createVecs(), []
    for unit in np.eye(width):
        ones.array.reshape(-1, width)[:] = unit
        copy.mult(ones, sums)
        columns.append(np.array(sums.array_r).reshape(-1, width))
    add_to_diagonal(matrix.copy(copy, same), shares * np.stack(columns, axis=-1))
    return copy
