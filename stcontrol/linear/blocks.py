"""Changes to the diagonal blocks of a block matrix."""

from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..backend.petsc_c import set_pattern
from ..mesh.arrays.simplices import Array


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
