"""Which vertices share a cell: the pattern of every P1 matrix on a mesh."""

import FIAT
import firedrake as fd
import numpy as np
import scipy.sparse
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc
from numpy.typing import NDArray
from ufl import Form

from ..backend.tables import offer_global_numbers
from .domain import Domain, once_per_mesh

_CELLS_AT_ONCE = 2**15


class MatrixAssembler:
    """Firedrake's assembly of a bilinear form on P1, into one matrix with a known pattern.

    Firedrake would find the pattern anew for each matrix, at five times the cost of filling it.
    """

    def __init__(self, form: Form, domain: Domain, mat_type: str) -> None:
        graph = vertex_graph(domain)
        # Facets alone give Firedrake a small pattern to find, which is then replaced.
        self._assembler = get_assembler(
            form, mat_type=mat_type, allocation_integral_types=("exterior_facet",)
        )
        self._tensor = self._assembler.allocate()
        matrix = self._tensor.petscmat
        matrix.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, False)
        matrix.setOption(PETSc.Mat.Option.UNUSED_NONZERO_LOCATION_ERR, False)
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATIONS, True)
        matrix.setPreallocationCSR(graph)
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, True)

    def assemble(self) -> PETSc.Mat:
        """Overwrite the matrix, and return it."""
        return self._assembler.assemble(tensor=self._tensor).petscmat

    def destroy(self) -> None:
        """Free the matrix."""
        self._tensor.petscmat.destroy()


def row_numbers(p1: fd.FunctionSpace) -> NDArray[np.integer]:
    """Return the row of a P1 matrix for each vertex of this rank and its halo."""
    numbers, owned = fd.Function(p1, dtype=PETSc.IntType), p1.node_set.size
    numbers.dat.data_wo[:] = p1.comm.scan(owned) - owned + np.arange(owned)
    return np.array(numbers.dat.data_ro_with_halos)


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
    numbers, owned = global_numbers(domain), p1.node_set.size
    ends, own = _edges(p1), np.arange(owned, dtype=PETSc.IntType)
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


def _edges(p1: fd.FunctionSpace) -> NDArray[np.integer]:
    """Return the two nodes of each edge of this rank and its halo, as two rows."""
    mesh, nodes = p1.mesh(), p1.cell_node_map().values_with_halo
    first, stop = mesh.topology_dm.getDepthStratum(1)
    ends = np.empty((2, stop - first), dtype=PETSc.IntType)
    edges = FIAT.ufc_cell(mesh.ufl_cell()).get_topology()[1]
    for start in range(0, len(nodes), _CELLS_AT_ONCE):
        cells = slice(start, start + _CELLS_AT_ONCE)
        for number, corners in edges.items():
            # A cell's closure lists its vertices and then its edges, both in FIAT's order.
            edge = mesh.cell_closure[cells, nodes.shape[1] + number] - np.intp(first)
            for row, corner in zip(ends, corners, strict=True):
                row[edge] = nodes[cells, corner]
    return ends
