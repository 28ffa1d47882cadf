"""Which vertices share a cell: the pattern of every P1 matrix on a mesh."""

import firedrake as fd
import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from ...backend.native import has_whole_stars
from ...backend.numbering import cell_nodes, owned_nodes, with_halo
from ...backend.petsc_c import give_back_memory
from ...backend.tables import offer_global_numbers
from ..arrays.stars import Stars
from ..domain import Domain, once_per_mesh
from .rows import delivered

_LARGE_VERTICES = 500_000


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
    p1, numbers, owned = domain.p1, global_numbers(domain), domain.owned
    # The owner of a vertex may lack some of its cells. Then the others send their rows.
    is_whole = has_whole_stars(domain.mesh)
    stars = Stars(cell_nodes(p1, with_halo=is_whole), len(numbers), p1.comm)
    starts, columns = stars.neighbours(owned if is_whole else len(numbers))
    arrays = np.ones(len(columns), dtype=bool), numbers[columns], starts
    graph = scipy.sparse.csr_array(arrays, shape=(len(starts) - 1, p1.dim()))
    if not is_whole:
        graph = delivered(graph, numbers, owned, p1.comm)
    if (sides := domain.twins) is not None:  # The jump couples them.
        pairs = np.ones(sides.size, dtype=bool), (sides.ravel(), numbers[sides[:, ::-1]].ravel())
        graph = graph + scipy.sparse.csr_array(pairs, shape=graph.shape)
    graph.sort_indices()
    return graph.indptr.astype(PETSc.IntType), graph.indices.astype(PETSc.IntType, copy=False)


def forget_large_graph(domain: Domain) -> None:
    """Free the `vertex_graph` if its memory matters more than the time to find it again."""
    if domain.p1.dim() > _LARGE_VERTICES:
        for graph in domain.remembered(vertex_graph):
            domain.forget(graph)
        give_back_memory()


def local_pairs(domain: Domain) -> tuple[NDArray[np.integer], NDArray[np.integer]]:
    """Return the row and the column of each entry of the `vertex_graph`, in this rank's numbers."""
    (starts, columns), numbers = vertex_graph(domain), global_numbers(domain)
    rows = np.repeat(np.arange(domain.owned, dtype=columns.dtype), np.diff(starts))
    order = np.argsort(numbers).astype(columns.dtype)
    return rows, order[np.searchsorted(numbers[order], columns)]


def node_graph(domain: Domain, count: int) -> tuple[NDArray[np.integer], NDArray[np.integer]]:
    """Return the `vertex_graph` with so many rows and columns for each vertex."""
    starts, columns = vertex_graph(domain)
    arrays = np.ones(len(columns), dtype=bool), columns, starts
    return with_blocks(scipy.sparse.csr_array(arrays, shape=(domain.owned, domain.p1.dim())), count)


def with_blocks(
    graph: scipy.sparse.csr_array, count: int
) -> tuple[NDArray[np.integer], NDArray[np.integer]]:
    """Return the compressed rows of a pattern with so many rows and columns for each of its own."""
    if count > 1:
        graph = scipy.sparse.kron(graph, np.ones((count, count), dtype=bool), format="csr")
    graph.sort_indices()
    return graph.indptr.astype(PETSc.IntType), graph.indices.astype(PETSc.IntType)
