"""Which vertices share a cell: the pattern of every P1 matrix on a mesh."""

import firedrake as fd
import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from ...backend.numbering import edges, owned_nodes, with_halo
from ...backend.tables import offer_global_numbers
from ..domain import Domain, once_per_mesh


def row_numbers(p1: fd.FunctionSpace) -> NDArray[np.integer]:
    """Return the row of a P1 matrix for each vertex of this rank and its halo."""
    owned = owned_nodes(p1)
    return with_halo(p1, p1.comm.scan(owned) - owned + np.arange(owned, dtype=PETSc.IntType))


@once_per_mesh
def global_numbers(domain: Domain) -> NDArray[np.integer]:
    """Return the `row_numbers`, which Firedrake then uses too."""
    rows = row_numbers(domain.p1)
    offer_global_numbers(domain.p1, rows)
    return rows


@once_per_mesh
def vertex_graph(domain: Domain) -> tuple[NDArray[np.integer], NDArray[np.integer]]:
    """Return the global numbers of each owned vertex and its neighbours, as compressed rows."""
    p1 = domain.p1
    numbers, owned = global_numbers(domain), domain.owned
    ends, own = edges(p1), np.arange(owned, dtype=PETSc.IntType)
    rows = np.concatenate([ends[0], ends[1], own])
    columns = numbers[np.concatenate([ends[1], ends[0], own])]
    shape = (len(numbers), p1.dim())
    local = scipy.sparse.csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), shape=shape)
    if p1.comm.size > 1:
        # The owner of a vertex may lack some of its cells, so the others send the edges they have.
        in_halo = rows >= owned
        sent = PETSc.Mat().create(p1.comm)
        sent.setSizes(((owned, None), (owned, None)))
        sent.setType("aij")
        sent.setUp()
        pairs = numbers[rows[in_halo], None], columns[in_halo, None]
        sent.setValuesRCV(*pairs, np.ones(pairs[0].shape))
        sent.assemble()
        pointers, columns, _ = sent.getValuesCSR()
        sent.destroy()
        received = (np.ones(len(columns), dtype=bool), columns, pointers)
        local = local[:owned] + scipy.sparse.csr_array(received, shape=(owned, p1.dim()))
    local.sort_indices()
    return local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType)


def node_graph(domain: Domain, count: int) -> tuple[NDArray[np.integer], NDArray[np.integer]]:
    """Return the `vertex_graph` with so many rows and columns for each vertex."""
    starts, columns = vertex_graph(domain)
    if count == 1:
        return starts, columns
    blocks = np.ones((len(columns), count, count), dtype=bool), columns, starts
    shape = count * domain.owned, count * domain.p1.dim()
    rows = scipy.sparse.bsr_array(blocks, shape=shape).tocsr()
    return rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType)
