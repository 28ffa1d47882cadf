"""A preconditioner for K + L W Wᵀ Rᵀ, where L and R have few columns and W may be of any size.

Given a cycle M for K alone, Woodbury's formula inverts M⁻¹ + L W Wᵀ Rᵀ exactly, so the iterations
do not grow with W. That needs the responses G = Rᵀ M L, at one cycle for each column. For a control
they are its reduced Hessian. A column is found when W first uses it, and serves as long as M stays.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from firedrake.petsc import PETSc

from ..backend.phases import phase
from ..backend.versions import options_manager
from ..mesh.arrays.simplices import Array, Indices
from ..mesh.parallel.rows import Sparse
from .low_rank import LowRank, Sum

MOST_RESPONSES = 2**25  # Each rank holds so many entries of G at most, which take 270 MB.


class Bounded(NamedTuple):
    """What bounds on the state add to the curvature. The rest of it stays with its `version`."""

    diagonal: Array
    version: int


def used_columns(terms: Sequence[LowRank]) -> Indices:
    """Return the columns that have a weight. Those of the terms count in turn."""
    return np.flatnonzero(np.concatenate([abs(k.weights).sum(axis=1) for k in terms]))


def has_room(terms: Sequence[LowRank]) -> bool:
    """Return whether the responses of the `used_columns` fit."""
    return bool(len(used_columns(terms)) * sum(k.weights.shape[0] for k in terms) <= MOST_RESPONSES)


class Elimination(ABC):
    """A Krylov method `ksp` by the `options`, and the context of its preconditioner.

    The cycle of the `inner` solver must be set up for the `matrix`, a copy of K that it keeps. The
    second row of each pair in that has been multiplied by `weight`.
    """

    def __init__(
        self, matrix: PETSc.Mat, weight: float, inner: PETSc.KSP, options: Mapping[str, Any]
    ) -> None:
        self.matrix = matrix
        self._weight = weight
        self._inner, self._cycle = inner, inner.getPC()
        self._terms: Sequence[LowRank] = ()
        self._ends = np.zeros(0, dtype=int)
        self._width = matrix.getBlockSize()
        self._image, self._load = matrix.createVecs()
        self._shell = Sum.shell(matrix, ())
        self.ksp = PETSc.KSP().create(matrix.comm)
        self.ksp.setOperators(self._shell)
        own = {k: v for k, v in options.items() if k.startswith("ksp_")} | {"pc_type": "python"}
        options_manager(own, "stcontrol_woodbury").set_from_options(self.ksp)
        self.ksp.getPC().setPythonContext(self)

    @abstractmethod
    def take(
        self, matrix: PETSc.Mat, terms: Sequence[LowRank], weight: float, bounded: Bounded | None
    ) -> bool:
        """Solve with these from now on, if it can. The terms' factors must be the first ones."""

    def free(self) -> None:
        """Give back its memory."""
        for petsc_object in (self.ksp, self._shell, self.matrix):
            petsc_object.destroy()

    def _subtract(self, columns: Indices | int, amounts: Array | float) -> None:
        """Take L times these amounts from the load."""
        every = np.zeros(self._ends[-1])
        every[columns] = amounts
        for term, own in zip(self._terms, np.split(every, self._ends[:-1]), strict=True):
            self._load.array[term.row :: self._width] -= term.left.spread(own)

    def _weights_of(self, columns: Indices) -> Sparse:
        """Return these rows of W, less the columns that are zero."""
        weights = Sparse(scipy.sparse.block_diag([k.weights for k in self._terms]))[columns]
        return weights[:, np.flatnonzero(abs(weights).sum(axis=0))]

    def _summed(self, shares: Array) -> Array:
        return np.asarray(self._terms[0].comm.allreduce(shares))


class Woodbury(Elimination):
    """The one by Woodbury's formula."""

    def __init__(
        self, matrix: PETSc.Mat, weight: float, inner: PETSc.KSP, options: Mapping[str, Any]
    ) -> None:
        super().__init__(matrix, weight, inner, options)
        self._responses: dict[int, Array] = {}

    @phase("GMRES")
    def take(
        self, matrix: PETSc.Mat, terms: Sequence[LowRank], weight: float, bounded: Bounded | None
    ) -> bool:
        Sum.shell(matrix, terms, self._shell)
        self._terms, self._ratio = terms, self._weight / weight
        self._ends = np.cumsum([k.weights.shape[0] for k in terms])
        self._used = used = used_columns(terms)
        if len(self._responses.keys() | used.tolist()) * self._ends[-1] > MOST_RESPONSES:
            self._responses = {
                k: self._responses[k] for k in self._responses.keys() & used.tolist()
            }
        transposed = np.empty((len(used), len(used)))
        for row, column in zip(transposed, used.tolist(), strict=True):
            if column not in self._responses:
                self._load.zeroEntries()
                self._subtract(column, -1.0)
                self._responses[column] = self._response()
            row[:] = self._responses[column][used]
        self._weights = weights = self._weights_of(used)
        if len(used):
            capacitance = weights.T @ (weights.T @ transposed).T
            capacitance[np.diag_indices_from(capacitance)] += 1
            self._factors = scipy.linalg.lu_factor(capacitance, check_finite=False)
        return True

    def apply(self, _: PETSc.PC, right: PETSc.Vec, solution: PETSc.Vec) -> None:
        """PETSc calls this."""
        right.copy(self._load)
        self._load.array[1::2] *= self._ratio
        if len(self._used):
            sums = self._weights.T @ self._response()[self._used]
            found = scipy.linalg.lu_solve(self._factors, sums, check_finite=False)
            self._subtract(self._used, self._weights @ found)
        self._cycle.apply(self._load, solution)

    def _response(self) -> Array:
        """Return Rᵀ M times the load."""
        self._cycle.apply(self._load, self._image)
        values = self._image.array_r
        sums = [k.right.collected(values[k.column :: self._width]) for k in self._terms]
        return self._summed(np.concatenate(sums))
