"""Terms of low rank beside a sparse block matrix. Each would fill that matrix, and so stays apart.

GMRES and the levels of the multigrid apply them by their factors. A smoother sees a diagonal that
outweighs them, and a direct solver sees one more unknown for each of their columns.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add
from typing import Any

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import NDArray

from ..backend.versions import options_manager
from ..mesh.arrays.simplices import Array, Indices
from ..mesh.parallel.rows import Sparse, delivered, own_rows, packed, scaled

_NO_MEMORY = -5, -7, -13  # MUMPS's codes for that. It gives the same on all ranks.


class Factor:
    """A matrix with a row for each owned vertex, of which only the `kept` ones count."""

    def __init__(self, rows: Sparse, kept: NDArray[np.bool_] | None = None) -> None:
        self.rows, self.kept = rows, np.ones(rows.shape[0]) if kept is None else kept.astype(float)
        self._coarser: Factor | None = None
        self._beginnings: Indices | None = None

    def coarser(self, interpolation: PETSc.Mat) -> "Factor":
        """Return Pᵀ times this, which is found once."""
        if self._coarser is None:
            numbers, weights = packed(own_rows(interpolation))
            local = scaled(weights, self.kept).T.tocsr() @ self.rows
            owned, comm = interpolation.local_size[1], interpolation.comm.tompi4py()
            self._coarser = Factor(delivered(local, numbers, owned, comm))
        return self._coarser

    def beginnings(self, interpolation: PETSc.Mat) -> Indices:
        """Return on all ranks for each column the first coarser vertex that is nearest to a row."""
        if self._beginnings is None:
            hats, rows = own_rows(interpolation), self.rows
            nearest = abs(hats).argmax(axis=1) if hats.shape[0] else np.zeros(0)
            self._beginnings = firsts = np.full(rows.shape[1], hats.shape[1], dtype=np.int32)
            np.minimum.at(
                firsts, rows.indices, np.repeat(nearest.astype(np.int32), np.diff(rows.indptr))
            )
            interpolation.comm.tompi4py().Allreduce(MPI.IN_PLACE, firsts, op=MPI.MIN)
        return self._beginnings

    def spread(self, amounts: Array) -> Array:
        """Return the product with an amount for each column."""
        return np.asarray(self.kept * (self.rows @ amounts))

    def collected(self, values: Array) -> Array:
        """Return this rank's share of the transpose's product with values at the vertices."""
        return np.asarray(self.rows.T @ (self.kept * values))

    @cached_property
    def moduli(self) -> Sparse:
        """The moduli of the entries."""
        return abs(self.rows) if self.rows.data.min(initial=0) < 0 else self.rows


@dataclass(frozen=True)
class LowRank:
    """left · weights · weightsᵀ · rightᵀ, in one `row` and one `column` of the blocks.

    `more_left` and `more_right` are their parts in other rows and columns. No smoother sees those.
    """

    row: int
    column: int
    left: Factor
    right: Factor
    weights: Sparse
    comm: MPI.Comm
    more_left: Sequence[tuple[int, Factor]] = ()
    more_right: Sequence[tuple[int, Factor]] = ()

    @property
    def sides(self) -> tuple[list[tuple[int, Factor]], list[tuple[int, Factor]]]:
        """All parts of the left factor with their rows, and of the right with their columns."""
        return [(self.row, self.left), *self.more_left], [
            (self.column, self.right),
            *self.more_right,
        ]

    def add_product(self, vector: Array, product: Array, width: int) -> None:
        """Add the product with a vector whose blocks have this width."""
        lefts, rights = self.sides
        sums = self.comm.allreduce(sum(k.collected(vector[slot::width]) for slot, k in rights))
        amounts = self.weights @ (self.weights.T @ sums)
        for slot, factor in lefts:
            product[slot::width] += factor.spread(amounts)

    def row_sums(self) -> Array:
        """Return a bound on the sum of the moduli in each owned row."""
        sums, weights = (
            self.comm.allreduce(self.right.moduli.T @ self.right.kept),
            abs(self.weights),
        )
        return self.left.kept * (self.left.moduli @ (weights @ (weights.T @ sums)))

    def coarser(self, interpolation: PETSc.Mat) -> "LowRank":
        """Return the Galerkin product, with no more columns than that level has vertices."""
        weights, sides = self.weights, self.sides
        if weights.shape[0] > interpolation.size[1]:
            merged = self._merged(interpolation)
            weights = Sparse(scipy.sparse.eye_array(merged.shape[1]))
            factors = {
                k: Factor(k.rows @ merged, k.kept > 0) for k in {k for own in sides for _, k in own}
            }
            sides = tuple([(slot, factors[k]) for slot, k in own] for own in sides)  # type: ignore[assignment]
        lefts, rights = ([(slot, k.coarser(interpolation)) for slot, k in own] for own in sides)
        return LowRank(
            self.row,
            self.column,
            lefts[0][1],
            rights[0][1],
            weights,
            self.comm,
            lefts[1:],
            rights[1:],
        )

    def _merged(self, interpolation: PETSc.Mat) -> Sparse:
        """Return weights that join the columns which begin at one coarser vertex.

        Those of a steady control are then nearly parallel, and their mean stands for them all.
        """
        firsts = self.left.beginnings(interpolation)
        moduli = scipy.sparse.csc_array(abs(self.weights))
        sizes = self.comm.allreduce(self.left.moduli.T @ self.left.kept) @ moduli
        used = np.flatnonzero(sizes)
        known, groups = np.unique(firsts[moduli.indices[moduli.indptr[used]]], return_inverse=True)
        shares = sizes[used] / np.sqrt(np.bincount(groups, sizes[used] ** 2))[groups]
        return Sparse(
            self.weights @ Sparse((shares, (used, groups)), shape=(len(sizes), len(known) + 1))
        )


class Sum:
    """The context of a shell matrix, which multiplies by a block `matrix` plus its `terms`."""

    matrix: PETSc.Mat
    terms: Sequence[LowRank]

    @classmethod
    def shell(cls, matrix: PETSc.Mat, terms: Sequence[LowRank], room: Any = None) -> PETSc.Mat:
        """Return that shell: a new one, or the `room` of an earlier."""
        if room is None:
            room = PETSc.Mat().createPython(matrix.getSizes(), cls(), matrix.comm)
            room.setUp()
        context = room.getPythonContext()
        context.matrix, context.terms = matrix, terms
        return room

    def mult(self, _: PETSc.Mat, vector: PETSc.Vec, product: PETSc.Vec) -> None:
        """PETSc calls this."""
        self.matrix.mult(vector, product)
        for term in self.terms:
            term.add_product(vector.array_r, product.array, self.matrix.getBlockSize())


class Direct:
    """The context of a preconditioner that solves with the `bordered` matrix, by these options."""

    def __init__(self, options: dict[str, Any]) -> None:
        self._choices = {"ksp_type": "preonly", **options}
        self._ksp: PETSc.KSP | None = None

    def take(self, matrix: PETSc.Mat, terms: Sequence[LowRank]) -> None:
        """Solve with these from now on."""
        self.destroy()
        self._ksp, whole = PETSc.KSP().create(matrix.comm), bordered(matrix, terms)
        self._ksp.setOperators(whole)
        self._options = options_manager(self._choices, "stcontrol_bordered")
        self._options.set_from_options(self._ksp)
        self._vectors = whole.createVecs()
        whole.destroy()
        with self._options.inserted_options():
            self._ksp.setUp()
        pc = self._ksp.getPC()
        is_mumps = pc.getFactorSolverType() == "mumps"
        if is_mumps and pc.getFactorMatrix().getMumpsInfog(1) in _NO_MEMORY:
            raise MemoryError("MUMPS could not allocate its factors")

    def apply(self, _: PETSc.PC, right: PETSc.Vec, solution: PETSc.Vec) -> None:
        """PETSc calls this."""
        assert self._ksp is not None
        found, load = self._vectors
        load.array[: right.local_size] = right.array_r
        with self._options.inserted_options():
            self._ksp.solve(load, found)
        solution.array[:] = found.array_r[: right.local_size]

    def destroy(self, *_: object) -> None:
        """Free the factors."""
        if self._ksp is not None:
            self._ksp.destroy()
        self._ksp = None


def bordered(matrix: PETSc.Mat, terms: Sequence[LowRank]) -> PETSc.Mat:
    """Return [[matrix, U], [Vᵀ, −1]] for the terms U Vᵀ. A rank's new unknowns follow its own."""
    plain, comm = matrix.convert("aij", PETSc.Mat()), matrix.comm.tompi4py()
    width, size = matrix.getBlockSize(), matrix.getSizes()[0]

    def placed(factor: Factor, weights: Sparse, slot: int) -> Sparse:
        rows = Sparse(scaled(factor.rows, factor.kept) @ weights)
        starts = rows.indptr[(np.arange(size[0] + 1) + width - 1 - slot) // width]
        return Sparse((rows.data, rows.indices, starts), shape=(size[0], rows.shape[1]))

    if not terms:
        return plain
    left, right = (
        scipy.sparse.hstack(
            [reduce(add, (placed(f, k.weights, slot) for slot, f in k.sides[i])) for k in terms],
            format="csr",
        )
        for i in (0, 1)
    )
    is_used = comm.allreduce(np.bincount(left.indices, left.data != 0, left.shape[1]) * 1.0) > 0
    if not is_used.any():
        return plain
    sides = []
    for side in (k[:, np.flatnonzero(is_used)].sorted_indices() for k in (left, right)):
        csr = side.indptr.astype(PETSc.IntType), side.indices.astype(PETSc.IntType), side.data
        sides.append(PETSc.Mat().createAIJ((size, (None, side.shape[1])), csr=csr, comm=comm))
    lower = sides[1].transpose(PETSc.Mat())
    corner = PETSc.Mat().createAIJ(2 * (lower.getSizes()[0],), nnz=(1, 0), comm=comm)
    corner.assemble()
    corner.shift(-1)
    nest = PETSc.Mat().createNest([[plain, sides[0]], [lower, corner]], comm=comm)
    whole = nest.convert("aij", PETSc.Mat())
    for part in (nest, plain, *sides, lower, corner):
        part.destroy()
    return whole
