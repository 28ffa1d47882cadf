"""The Galerkin product Pᵀ A P of a block matrix, all of whose unknowns share the scalar P.

PETSc would take a scalar copy of each entry of the blocks, and keep A P beside it.
"""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc

from ..backend import native, petsc_c
from ..mesh.parallel.rows import Sparse, delivered, fetched, own_rows, packed
from .blocks import with_pattern


class Galerkin:
    """The products of all BAIJ matrices that have the pattern of `matrix`, with blocks of pairs.

    Each rank multiplies its own rows of A, and sends what belongs to others.
    """

    def __init__(self, interpolation: PETSc.Mat, matrix: PETSc.Mat) -> None:
        comm = self._comm = matrix.comm.tompi4py()
        own, self._size = own_rows(interpolation), interpolation.local_size[1]
        beyond = fetched(own, petsc_c.other_columns(matrix), comm)
        self._numbers, both = packed(scipy.sparse.vstack([own, beyond], format="csr"))
        self._owned, self._interpolation = own.shape[0], _arrays(both)
        self._restriction = _arrays(both[: self._owned].T.tocsr())

        self._starts = np.empty(len(self._numbers) + 1, dtype=PETSc.IntType)
        self._run("pattern", matrix, self._starts, None)
        self._columns = np.empty(self._starts[-1], dtype=PETSc.IntType)
        self._run("pattern", matrix, self._starts, self._columns)
        local = np.ones(len(self._columns), dtype=bool), self._numbers[self._columns], self._starts
        rows = Sparse(local, shape=(len(self._numbers), own.shape[1])).sorted_indices()
        self._graph = _arrays(delivered(rows, self._numbers, self._size, comm))[:2]

    def room(self, width: int) -> PETSc.Mat:
        """Return a matrix for products whose blocks have this width."""
        return with_pattern(self._graph, width, self._comm)

    def fill(self, product: PETSc.Mat, matrix: PETSc.Mat) -> None:
        """Overwrite a `room` with the product of this matrix."""
        width = matrix.getBlockSize()
        blocks = np.zeros((len(self._columns), width, width))
        self._run("multiply", matrix, self._starts, self._columns, blocks)
        product.zeroEntries()
        if len(blocks):  # PETSc stores a block by columns, and takes one by rows.
            pattern = self._starts, self._numbers[self._columns]
            product.setValuesBlockedIJV(*pattern, blocks.swapaxes(1, 2), True, self._numbers)
        product.assemble()

    def _run(self, name: str, matrix: PETSc.Mat, *arguments: Any) -> None:
        entries, fine = matrix.getBlockSize() ** 2, len(self._interpolation[0]) - 1
        library = native.Library(Path(__file__).with_suffix(".c"), self._comm, QUADS=entries // 4)
        counts = fine, fine + 1, len(self._numbers)
        room = *(np.full(n, -1, dtype=PETSc.IntType) for n in counts), np.zeros((fine, entries))
        with petsc_c.compressed_rows(matrix) as parts:
            own, other = [*parts, (None, None, None)][:2]
            matrices = *self._restriction, *own, *other, *self._interpolation
            data = native.record(len(self._numbers), self._owned, *matrices, *room)
            library.call(name, data, *arguments)


def _arrays(rows: Sparse) -> tuple[Any, Any, Any]:
    return *(k.astype(PETSc.IntType, copy=False) for k in (rows.indptr, rows.indices)), rows.data
