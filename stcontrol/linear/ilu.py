"""The smoother: block ILU(k) with diagonal compensation, on each rank's rows and their neighbours.

Where ∂t outweighs diffusion, plain ILU meets pivots near zero: a central difference has no
diagonal, the control's block is singular, and a negative curvature cancels what is left. As Ajiz
and Jennings do for definite matrices, each pivot here gains from the fill that its row drops.
"""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..backend import native, petsc_c
from ..mesh.arrays.simplices import Array, Indices
from .overlap import Overlap

# Each table is for the block [[state, control], [curvature, adjoint]], whose curvature has the
# negative sign. With half the first table ILU breaks down on fronts, and twice it smooths less.
_OF_DROPPED_FILL = [[0.4, 0.5], [-0.5, 0.4]]
# A cut in time then gets the terms of a first and a last time, without which it reflects.
_OF_CUT_BLOCKS = [[1, 0], [0, 1]]
_OF_WRONG_SUMS = [[0, 0], [1, 0]]  # All of a negative curvature is taken out.
MOST_LAYERS = 4  # With less overlap than fill, what that gains is lost at the ranks' borders.
_SHARES = np.array([_OF_DROPPED_FILL, _OF_CUT_BLOCKS, _OF_WRONG_SUMS], dtype=float)


class Ilu:
    """The context of a preconditioner for all BAIJ matrices with the pattern of `matrix`.

    It takes the vertices by their `keys`, those with equal ones by their global numbers. With no
    keys it takes them in reverse Cuthill–McKee order. A matrix `is_stiff` if a wall's rows far
    outweigh the others.
    """

    def __init__(
        self, matrix: PETSc.Mat, fill: int, keys: Array | None, is_stiff: bool = False
    ) -> None:
        width, comm = matrix.getBlockSize(), matrix.comm.tompi4py()
        self._library = native.Library(Path(__file__).with_suffix(".c"), comm, PAIRS=width // 2)
        self._overlap, self._width = Overlap(matrix, min(max(fill, 1), MOST_LAYERS)), width
        self._owned, rows = matrix.local_size[0] // width, len(self._overlap.numbers)
        with petsc_c.compressed_rows(matrix) as parts:
            self._order = self._ordered(parts, keys).astype(PETSc.IntType)
            self._places = np.empty_like(self._order)
            self._places[self._order] = np.arange(rows, dtype=PETSc.IntType)
            self._of_nearest = self._places[self._overlap.nearest]
            data, blocks = self._matrix(parts, None), sum(len(k[1]) for k in parts)
            starts, room = np.zeros((2, rows + 1), dtype=np.int64), (1 + fill) * blocks // 2 + 100
            starts[1, -1] = -1
            while starts[1, -1] < 0:  # Room that is not used is never touched.
                room *= 2
                columns = [np.empty(room, dtype=PETSc.IntType) for _ in starts]
                work = np.zeros(rows, np.int8), np.empty_like(self._order), np.empty(room, np.int8)
                found = self._record(starts, columns, [None] * 4)
                self._library.call("pattern", data, found, fill, room, *work)
        sizes = [(count, width * width) for count in (*starts[:, -1], rows)]
        values = [*(np.empty(k, dtype=np.float32) for k in sizes), np.empty(2 * width)]
        self._factors = self._record(starts, columns, values)
        self._work = np.empty((rows, width))
        self._stiffness = np.empty((rows, width // 2)) if is_stiff else None

    def take(self, matrix: PETSc.Mat, added: Array | None = None) -> Array | None:
        """Factorise it, with these blocks `added` for each owned vertex and each pair.

        If there are such, return all that the diagonal has gained.
        """
        added = None if added is None else self._overlap.extended(added)
        work = np.zeros((len(self._order), self._width**2))
        with petsc_c.compressed_rows(matrix) as parts:
            data = self._matrix(parts, self._overlap.values(parts))
            self._library.call(
                "factorise", data, self._factors, _SHARES, added, work, self._stiffness
            )
        return None if added is None else added[: self._owned]

    def apply(self, _: PETSc.PC, right: PETSc.Vec, solution: PETSc.Vec) -> None:
        """PETSc calls this."""
        sides = right.array_r, self._overlap.beyond(right)
        self._library.call("solve", self._factors, *sides, solution.array, self._work)

    def _ordered(self, parts: list[tuple[Any, Any, Any]], keys: Array | None) -> Indices:
        overlap = self._overlap
        if keys is not None:
            order = np.argsort(overlap.numbers, kind="stable")
            return order[np.argsort(overlap.extended(keys)[order], kind="stable")]
        if not (count := len(overlap.numbers)):
            return overlap.numbers
        own = [_graph(*parts[0][:2], self._owned)]
        for starts, columns, _ in parts[1:]:
            own.append(_graph(starts, overlap.nearest[columns] - self._owned, count - self._owned))
        beyond = _graph(overlap.starts, overlap.columns + 1, count + 1)[:, 1:]
        graph = own[0] if len(own) == 1 else scipy.sparse.vstack([scipy.sparse.hstack(own), beyond])
        return np.asarray(reverse_cuthill_mckee(graph.tocsr(), symmetric_mode=True))

    def _matrix(self, parts: list[tuple[Any, Any, Any]], values: Array | None) -> Any:
        own, other = [*parts, (None, None, None)][:2]
        rows = *own, *other, self._overlap.starts, self._overlap.columns, values
        places = self._order, self._places, self._of_nearest
        return native.record(len(self._order), self._owned, *rows, *places)

    def _record(self, starts: Indices, columns: list[Any], values: list[Any]) -> Any:
        lower, upper = zip(starts, columns, values, strict=False)
        return native.record(
            len(self._order), self._owned, self._order, *lower, *upper, *values[2:]
        )


def _graph(starts: Indices, columns: Indices, width: int) -> scipy.sparse.csr_array:
    arrays = np.ones(len(columns), dtype=bool), columns, starts
    return scipy.sparse.csr_array(arrays, shape=(len(starts) - 1, width))
