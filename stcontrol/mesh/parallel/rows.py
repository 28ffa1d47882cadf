"""Sparse matrices whose rows the ranks own in turn. Their columns have global numbers."""

from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..arrays.simplices import Indices, distinct

Sparse: TypeAlias = scipy.sparse.csr_array


def own_rows(matrix: PETSc.Mat) -> Sparse:
    """Return this rank's rows of a scalar matrix."""
    return Sparse(matrix.getValuesCSR()[::-1], shape=(matrix.local_size[0], matrix.size[1]))


def scaled(rows: Sparse, factors: Any) -> Sparse:
    """Return each row times its factor."""
    return Sparse(scipy.sparse.diags_array(factors * 1.0) @ rows)


def packed(rows: Sparse) -> tuple[Indices, Sparse]:
    """Return the columns that are in use, and the matrix of those alone."""
    used = distinct(rows.indices)
    low = used[0] if len(used) else 0
    places = np.zeros(used[-1] + 1 - low if len(used) else 0, dtype=rows.indices.dtype)
    places[used - low] = np.arange(len(used))
    parts = rows.data, places[rows.indices - low], rows.indptr
    return used, Sparse(parts, shape=(rows.shape[0], len(used)))


def fetched(own: Sparse, numbers: Indices, comm: MPI.Comm) -> Sparse:
    """Return the rows with these rising numbers, from whichever ranks own them."""
    starts = np.cumsum([0, *comm.allgather(own.shape[0])])
    asked = comm.alltoall(np.split(numbers, np.searchsorted(numbers, starts[1:-1])))
    answers = comm.alltoall([own[rows - starts[comm.rank]] for rows in asked])
    return scipy.sparse.vstack(answers, format="csr")


def delivered(rows: Sparse, numbers: Indices, owned: int, comm: MPI.Comm) -> Sparse:
    """Send the rows with these numbers to their owners. Return the sums in the `owned` ones."""
    if comm.size == 1 and np.array_equal(numbers, np.arange(owned)):
        return rows
    starts = np.cumsum([0, *comm.allgather(owned)])
    owners = np.searchsorted(starts, numbers, side="right") - 1
    parcels: list[Any] = [None] * comm.size
    for rank in distinct(owners):
        chosen = np.flatnonzero(owners == rank)
        parcels[rank] = numbers[chosen] - starts[rank], rows[chosen]
    kept, parcels[comm.rank] = parcels[comm.rank], None
    total = Sparse((owned, rows.shape[1]), dtype=rows.dtype)
    for places, part in filter(None, [*comm.alltoall(parcels), kept]):
        if np.any(np.diff(places) < 0):
            places, part = np.sort(places), part[np.argsort(places)]
        pointers = part.indptr[np.searchsorted(places, np.arange(owned + 1))]
        part = Sparse((part.data, part.indices, pointers), shape=total.shape)
        total = total + part if total.nnz else part
    return total
