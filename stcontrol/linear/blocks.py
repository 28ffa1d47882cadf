"""Changes to the diagonal blocks of a block matrix."""

from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..backend import petsc_c
from ..mesh.arrays.simplices import Array

_EVEN = 4  # The moduli of a row over those of its skew part, on a box with h² = κΔt.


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


def with_pattern(graph: tuple[Any, Any], width: int, comm: MPI.Comm) -> PETSc.Mat:
    """Return a square matrix of such blocks. Unlike a duplicate, it gets PETSc's fast product."""
    size = width * (len(graph[0]) - 1), None
    return PETSc.Mat().createBAIJ((size, size), width, csr=graph, comm=comm)


def with_heavier_diagonal(
    matrix: PETSc.Mat, shares: Array, room: PETSc.Mat | None, *, by_row: bool = False
) -> PETSc.Mat:
    """Return a copy in which each entry of the diagonal blocks gains from its row.

    The row is that of the scalar matrix which this entry of all blocks makes up. `shares` has two
    tables, which repeat along the diagonal of a block: for the sum of the row's moduli, and for the
    modulus of its sum where that has the other sign than the share. With `by_row` the first fades
    out where diffusion leads.
    """
    copy, repeats = copied(matrix, room), matrix.getBlockSize() // shares.shape[-1]
    shares = np.kron(np.eye(repeats), shares).astype(float)
    with petsc_c.entries(copy) as arrays:
        for array in arrays:
            np.abs(array, out=array)
    moduli = _row_sums(copy)
    if by_row:
        moduli *= _share_of_transport(copied(matrix, copy), moduli)[:, :, None]
    opposed = np.maximum(-np.sign(shares[1]) * _row_sums(matrix), 0)
    added = shares[0] * moduli + shares[1] * opposed
    add_to_diagonal(copied(matrix, copy), added)
    return copy


def _share_of_transport(scratch: PETSc.Mat, moduli: Array) -> Array:
    """Return 1 for the rows in which ∂t outweighs diffusion, and less for the others.

    Up to a factor the adjoint's entries are the transpose of the state's. So ∂t and convection are
    their difference.
    """
    own, width = moduli.diagonal(axis1=1, axis2=2), scratch.getBlockSize()
    totals = scratch.comm.tompi4py().allreduce(own.sum(axis=0))
    with petsc_c.entries(scratch) as arrays:
        for blocks in (array.reshape(-1, width, width) for array in arrays):
            for u, p in np.arange(width).reshape(-1, 2):
                blocks[:, u, u] -= totals[u] / totals[p] * blocks[:, p, p]
            np.abs(blocks, out=blocks)
    skew = _row_sums(scratch).diagonal(axis1=1, axis2=2)[:, ::2]
    return np.minimum(_EVEN * skew / np.maximum(own[:, ::2], 1e-300), 1).repeat(2, axis=1)


def _row_sums(matrix: PETSc.Mat) -> Array:
    """Return the sum of the blocks in each owned row."""
    width, (ones, sums), columns = matrix.getBlockSize(), matrix.createVecs(), []
    for unit in np.eye(width):
        ones.array.reshape(-1, width)[:] = unit
        matrix.mult(ones, sums)
        columns.append(np.array(sums.array_r).reshape(-1, width))
    return np.stack(columns, axis=-1)
