"""A row of ever finer meshes. Their arrays stay on the first MPI rank, which bisects them."""

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc

from .bisection import refine
from .domain import Domain
from .gather import gather
from .scatter import on_first_rank, scatter
from .simplices import Array, Indices, Simplices


class Refiner:
    """`propose` a refinement of `domain`, any number of times, then `accept` the last one."""

    def __init__(self, domain: Domain) -> None:
        self.domain, self._comm = domain, domain.comm
        self._arrays = arrays = gather(domain.mesh)
        # With these the cells of the first mesh count as well shaped, whatever the units are.
        self.units: Array = self._comm.bcast(None if arrays is None else arrays.mean_extents())
        self._proposal: tuple[Simplices, scipy.sparse.csr_array] | None = None

    def switch_to(self, domain: Domain) -> None:
        """Go on from a later mesh of the same row."""
        self.domain, self._arrays = domain, gather(domain.mesh)

    def propose(self, bisections: Indices, metrics: Array) -> tuple[int, int]:
        """Bisect each owned cell so often. Return the new numbers of vertices and cells.

        `metrics` measure lengths, in `units`, at each owned vertex.
        """
        shares, self._proposal = [self._comm.gather(k) for k in (bisections, metrics)], None

        def work() -> tuple[int, int]:
            assert self._arrays is not None
            counts, matrices = map(np.concatenate, shares)
            finer, _ = self._proposal = refine(self._arrays, counts, self.units, matrices)
            return len(finer.points), len(finer.cells)

        return self._comm.bcast(on_first_rank(self._comm, work))

    def accept(self) -> None:
        """Build the proposed mesh, shared equally among the ranks, and make it `domain`."""
        (finer, interpolation), self._proposal = self._proposal or (None, None), None
        self._arrays, self._columns = None, self.domain.p1.node_set.size
        scattered = scatter(finer, self._comm)
        self.domain, self._arrays = Domain.of(scattered.mesh), scattered.arrays
        self._interpolation = interpolation, scattered.order

    def carry(self, values: Array) -> Array:
        """Return P1 fields of the mesh before `accept` on `domain`, with a row per owned vertex."""
        comm, (whole, order) = self._comm, self._interpolation
        owned = self.domain.p1.node_set.size
        ends = np.cumsum(comm.allgather(owned))[:-1]
        parts = (
            None if whole is None or order is None else [whole[k] for k in np.split(order, ends)]
        )
        rows = comm.scatter(parts)
        csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
        matrix = PETSc.Mat().createAIJ(((owned, None), (self._columns, None)), csr=csr, comm=comm)
        (coarse, fine), result = matrix.createVecs(), np.empty((owned, values.shape[1]))
        for field, column in zip(values.T, result.T, strict=True):
            coarse.array[:] = field
            matrix.mult(coarse, fine)
            column[:] = fine.array_r
        matrix.destroy()
        return result
