"""A scalar matrix cut into the slabs of time, and sweeps through them with many right sides.

A mesh without such slabs counts as one. Values on a slab have a row for each right side, and a
column for each node that this rank owns there.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..backend.versions import options_manager
from ..errors import LinearFailure
from ..mesh.arrays.simplices import Array, Indices
from ..mesh.capacity import usable_memory
from ..mesh.parallel.rows import Sparse
from .plan import MUMPS

# Of a row's sum. Equal steps differ by their round-off, and so do zeros that a rule leaves.
_ALIKE, _ZERO = 1e-11, 1e-14
# By the axes that a slab spans, the work of nested dissection for a node grows with this power of
# the nodes. In its units an iterative solve costs the second number.
_GROWTH, _ITERATED = {1: 0, 2: 0.5, 3: 1, 4: 1.25}, 400
_MORE_SOLVES = 4  # Those of a step that are no responses.
_DIRECT = {"ksp_type": "preonly", **MUMPS, "mat_mumps_icntl_14": 50}
# On one rank, MUMPS spends more on each call than PETSc's own factors do on a plane of this size.
_SMALL, _PETSCS = 3_000, {"ksp_type": "preonly", "pc_type": "lu"}
_ITERATIVE = {
    "ksp_type": "gmres",
    "ksp_rtol": 1e-10,
    "ksp_gmres_restart": 100,
    "ksp_max_it": 1000,
    "pc_type": "bjacobi",
    "sub_pc_type": "ilu",
    "sub_pc_factor_levels": 1,
}


class Block:
    """This rank's `rows` of a matrix from one slab to another, where it owns so many `columns`."""

    def __init__(self, rows: Sparse, columns: int, comm: MPI.Comm) -> None:
        self.rows, self.comm = rows, comm
        self._columns = columns

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """The same for PETSc."""
        rows = self.rows
        csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        sizes = (rows.shape[0], None), (self._columns, rows.shape[1])
        return PETSc.Mat().createAIJ(sizes, csr=csr, comm=self.comm)

    def __call__(self, values: Array, *, transposed: bool = False) -> Array:
        """Return the product with each row of values."""
        if self.comm.size == 1:  # That spares PETSc's set-up of each product.
            return np.asarray(((self.rows.T if transposed else self.rows) @ values.T).T)
        multiply = self.matrix.transposeMatMult if transposed else self.matrix.matMult
        product = multiply(given := _dense(values, self.comm))
        found = np.array(product.getDenseArray().T)
        given.destroy(), product.destroy()
        return found

    def is_symmetric(self) -> bool:
        """Return whether it is, but for round-off, as its products with random numbers show."""
        values = np.random.default_rng(self.comm.rank).random((1, self.rows.shape[0]))
        difference = np.abs(self(values) - self(values, transposed=True))[0]
        is_same = np.all(difference <= _ALIKE * (abs(self.rows) @ np.ones(self.rows.shape[1])))
        return bool(self.comm.allreduce(bool(is_same), op=MPI.LAND))

    def is_like(self, rows: Sparse, columns: int) -> bool:
        """Return whether it has these rows on all ranks, but for round-off."""
        is_same = (rows.shape, columns) == (self.rows.shape, self._columns)
        sizes = np.abs(rows.data).sum(), np.abs(self.rows.data).sum()
        if is_same := is_same and math.isclose(*sizes, rel_tol=_ALIKE):
            ones = np.ones(rows.shape[1])
            is_same = bool(np.all(abs(rows - self.rows) @ ones <= _ALIKE * (abs(rows) @ ones)))
        return bool(self.comm.allreduce(is_same, op=MPI.LAND))


class Cut(NamedTuple):
    """The blocks on the `diagonal`, and those `below` it. Blocks that are alike are one object."""

    diagonal: list[Block]
    below: list[Block]


def cut(rows: Sparse, starts: Indices, comm: MPI.Comm) -> Cut:
    """Cut a matrix of which this rank owns these rows. Those of each slab begin at its `starts`."""
    counts = np.array(comm.allgather(np.diff(starts)))
    ends, count = np.cumsum(counts), counts.shape[1]
    shifts = (np.cumsum(counts, axis=0).ravel() - ends).astype(rows.indices.dtype)
    found = Cut([], [])
    for slab, (first, last) in enumerate(itertools.pairwise(starts)):
        span = slice(*rows.indptr[[first, last]])
        columns, values = rows.indices[span], rows.data[span]
        lines = np.repeat(np.arange(last - first), np.diff(rows.indptr[first : last + 1]))
        parts = np.searchsorted(ends, columns, side="right")
        for source, blocks in zip(range(slab, -1, -1), found, strict=False):
            kept = np.flatnonzero(parts % count == source)
            pointers = np.searchsorted(lines[kept], np.arange(last - first + 1))
            arrays = values[kept], columns[kept] + shifts[parts[kept]], pointers
            own = Sparse(arrays, shape=(last - first, counts[:, source].sum()))
            owned = int(counts[comm.rank, source])
            is_repeated = bool(blocks) and blocks[-1].is_like(own, owned)
            blocks.append(blocks[-1] if is_repeated else Block(own, owned, comm))
    return found


def without_noise(rows: Sparse) -> Sparse:
    """Drop the entries that are zero but for round-off, and return the matrix."""
    sums = np.repeat(abs(rows) @ np.ones(rows.shape[1]), np.diff(rows.indptr))
    rows.data[np.abs(rows.data) <= _ZERO * sums] = 0
    rows.eliminate_zeros()
    return rows


def are_factors_best(nodes: int, axes: int, solves: float, count: int, comm: MPI.Comm) -> bool:
    """Return whether so many factors fit, and cost less than iterating for each one's `solves`."""
    fill = {1: 100, 2: 100 * math.log2(nodes + 1), 3: 400 * nodes ** (1 / 3), 4: 300 * nodes**0.5}
    is_worth = nodes ** _GROWTH[axes] <= _ITERATED * solves
    return bool(is_worth and 2 * count * nodes * fill[axes] < usable_memory(comm))


class Sweeps:
    """The inverse of a matrix that is `Cut`, and of its transpose. A slab spans so many `axes`.

    Slabs that are alike share their factors. So many `columns` will go through them.
    `iterations` counts those of the last solve.
    """

    def __init__(self, blocks: Cut, axes: int, columns: int) -> None:
        self.blocks, self.iterations = blocks, 0
        distinct = dict.fromkeys(blocks.diagonal)
        self.comm = comm = blocks.diagonal[0].comm
        nodes = max(k.rows.shape[1] for k in distinct)
        steps = len(blocks.diagonal)
        swept = columns / 2 if len(distinct) > 1 else min(columns, max(columns / steps, 8))
        solves = (swept + _MORE_SOLVES) * steps / len(distinct)
        is_direct = are_factors_best(nodes, axes, solves, len(distinct), comm)
        direct: dict[str, Any] = _DIRECT
        self._is_symmetric = is_direct and len(distinct) == 1 and blocks.diagonal[0].is_symmetric()
        if comm.size == 1 and axes <= 2 and nodes <= _SMALL and steps > 1:
            direct = _PETSCS
        elif self._is_symmetric:
            direct = direct | {"pc_type": "cholesky"}
        self._options = options_manager(direct if is_direct else _ITERATIVE, "stcontrol_slab")
        self._solvers = {block: PETSc.KSP().create(comm) for block in distinct}
        with self._options.inserted_options():
            for block, ksp in self._solvers.items():
                ksp.setOperators(block.matrix)
                ksp.setOptionsPrefix(self._options.options_prefix)
                ksp.setFromOptions()
                ksp.setUp()
                ksp.getPC().setUpOnBlocks()

    @property
    def are_alike(self) -> bool:
        """Whether all slabs have one matrix, and follow each other in one way."""
        return all(len(set(blocks)) <= 1 for blocks in self.blocks)

    def forward(self, rights: Iterable[Array]) -> Iterator[Array]:
        """Yield the solutions slab by slab. A right side may join later, after the others."""
        last = None
        for slab, right in enumerate(rights):
            right = np.array(right, order="C")
            if last is not None and len(last):
                right[: len(last)] -= self.blocks.below[slab - 1](last)
            yield (last := self._solved(slab, right, "matSolve"))

    def backward(self, rights: Sequence[Array]) -> list[Array]:
        """Return the solutions with the transpose."""
        found, method = list[Array](), "matSolve" if self._is_symmetric else "matSolveTranspose"
        for slab in reversed(range(len(rights))):
            later = self.blocks.below[slab](found[-1], transposed=True) if found else 0
            found.append(self._solved(slab, rights[slab] - later, method))
        return found[::-1]

    def free(self) -> None:
        """Give back the memory of the factors."""
        for ksp in self._solvers.values():
            ksp.destroy()
        self._solvers = {}
        PETSc.garbage_cleanup(self.comm)

    def _solved(self, slab: int, right: Array, method: str) -> Array:
        if not self.comm.allreduce(bool(right.any()), op=MPI.LOR):
            return right
        ksp, solution = self._solvers[self.blocks.diagonal[slab]], np.zeros(right.shape)
        arrays = _dense(right, self.comm), _dense(solution, self.comm)
        getattr(ksp, method)(*arrays)
        for array in arrays:
            array.destroy()
        self.iterations = ksp.getIterationNumber()
        is_finite = self.comm.allreduce(bool(np.isfinite(solution).all()), op=MPI.LAND)
        if ksp.getConvergedReason() < 0 or not is_finite:
            raise LinearFailure("a singular slab")
        return solution


def _dense(values: Array, comm: MPI.Comm) -> Any:
    """Return PETSc's matrix with these rows as its columns, in the same memory if that is whole."""
    sizes = (values.shape[1], None), (None, len(values))
    return PETSc.Mat().createDense(sizes, array=np.ascontiguousarray(values).ravel(), comm=comm)
