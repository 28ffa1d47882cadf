"""A preconditioner for few unknowns in the control, if the curvature C is huge in some places.

    A u + L W Wᵀ Lᵀ p = f,      −C u + Aᵀ p = g

An active bound on the state makes such a C. It amplifies the error of a cycle, and so spoils the
responses of `Woodbury`. Here X = A⁻¹L is solved for, once, and each matrix has its own reduced
Hessian Xᵀ C X. The cycle then only inverts A and Aᵀ, and never sees C.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.linalg
from firedrake.petsc import PETSc

from ..backend.phases import phase
from ..mesh.arrays.simplices import Array, Indices
from .low_rank import LowRank, Sum
from .woodbury import Bounded, Elimination, used_columns

# A response is solved to this tolerance. A looser one costs more iterations than it saves.
_RTOL = 1e-3
_DEPENDENT = 1e-10  # Columns of L whose Gram matrix has so small an eigenvalue count as one.
_CHUNK = 16  # So many columns at a time keep BLAS busy, and take little memory.


def decoupled(copy: PETSc.Mat, matrix: PETSc.Mat) -> PETSc.Mat:
    """Turn a copy of the matrix into one with A and Aᵀ alone."""
    signs = matrix.createVecLeft()
    signs.array[::2], signs.array[1::2] = 1, -1
    copy.diagonalScale(signs, signs)
    copy.axpy(1, matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    copy.scale(0.5)
    return copy


class Reduced(Elimination):
    """The `inner` solver must be set up for a `matrix` that is `decoupled`."""

    def __init__(
        self, matrix: PETSc.Mat, weight: float, inner: PETSc.KSP, options: Mapping[str, Any]
    ) -> None:
        super().__init__(matrix, weight, inner, options)
        self._known = np.zeros(0, dtype=int)
        self._states = np.zeros((0, self._load.local_size // 2))
        self._gram = np.zeros((0, 0))
        # Xᵀ C X less the bounds' part, in the rows that are measured for this version of C.
        self._rest, self._measured, self._version = np.zeros((0, 0)), self._known, -1

    @phase("GMRES")
    def take(
        self, matrix: PETSc.Mat, terms: Sequence[LowRank], weight: float, bounded: Bounded | None
    ) -> bool:
        Sum.shell(matrix, terms, self._shell)
        self._terms, self._present, self._present_weight = terms, matrix, weight
        self._ends = np.cumsum([k.weights.shape[0] for k in terms])
        new = np.setdiff1d(used := used_columns(terms), self._known)
        if len(new) and not self._learn(new):
            return False
        self._weights = weights = self._weights_of(self._known)
        if len(used):
            assert bounded is not None
            hessian = self._hessian(np.flatnonzero(np.isin(self._known, used)), bounded)
            capacitance = weights.T @ (weights.T @ hessian).T
            capacitance[np.diag_indices_from(capacitance)] += 1
            self._factors = scipy.linalg.lu_factor(capacitance, check_finite=False)
        return True

    def apply(self, _: PETSc.PC, right: PETSc.Vec, solution: PETSc.Vec) -> None:
        """PETSc calls this. What f has along L, which the error of p makes huge, is solved by X."""
        f, g = right.array_r[::2], right.array_r[1::2] / self._present_weight
        self._load.array[::2], self._load.array[1::2] = f, 0
        amounts = (
            self._inverse_gram @ self._along_columns()[self._known]
            if len(self._known)
            else np.zeros(0)
        )
        self._subtract(self._known, amounts)
        self._cycle.apply(self._load, self._image)
        u = self._image.array_r[::2] + amounts @ self._states
        if len(self._known) and self._weights.shape[1]:
            sums = self._weights.T @ self._summed(self._states @ (g + self._curved(u)))
            u -= (
                self._weights @ scipy.linalg.lu_solve(self._factors, sums, check_finite=False)
            ) @ self._states
        load = self._weight * (g + self._curved(u))
        self._load.array[::2], self._load.array[1::2] = 0, load
        self._cycle.apply(self._load, solution)
        solution.array[::2] = u

    def _hessian(self, rows: Indices, bounded: Bounded) -> Array:
        """Return Xᵀ C X, which is right in these rows."""
        states, diagonal, count = self._states, bounded.diagonal, len(self._known)
        if bounded.version != self._version or len(self._rest) != count:
            self._rest, self._measured = np.zeros((count, count)), rows[:0]
        if len(new := np.setdiff1d(rows, self._measured)):
            for chunk in np.array_split(new, math.ceil(len(new) / _CHUNK)):
                curved = [self._curved(states[i]) - diagonal * states[i] for i in chunk]
                self._rest[chunk] = self._summed(np.array(curved) @ states.T)
        self._measured, self._version = np.append(self._measured, new), bounded.version
        own = np.zeros((count, count))
        for chunk in np.array_split(rows, math.ceil(len(rows) / _CHUNK)):
            own[chunk] = (diagonal * states[chunk]) @ states.T
        return self._rest + self._summed(own)

    def _learn(self, columns: Any) -> bool:
        """Find X for these columns, and return whether all solves have converged."""
        known = len(self._known)
        self._known = np.append(self._known, columns)
        self._states = np.concatenate(
            [self._states, np.empty((len(columns), self._states.shape[1]))]
        )
        self._gram = np.pad(self._gram, (0, len(columns)))
        self._inner.setTolerances(rtol=_RTOL)
        for i, column in enumerate(columns.tolist(), start=known):
            self._load.zeroEntries()
            self._subtract(column, -1.0)
            self._gram[i] = self._gram[:, i] = self._along_columns()[self._known]
            self._inner.solve(self._load, self._image)
            if self._inner.getConvergedReason() < 0:
                return False
            self._states[i] = self._image.array_r[::2]
        scales = 1 / np.sqrt(np.where(np.diag(self._gram) > 0, np.diag(self._gram), np.inf))
        scales = np.outer(scales, scales)
        self._inverse_gram = scales * np.linalg.pinv(
            scales * self._gram, _DEPENDENT, hermitian=True
        )
        return True

    def _curved(self, u: Array) -> Array:
        """Return C u."""
        self._load.array[::2], self._load.array[1::2] = u, 0
        self._present.mult(self._load, self._image)
        return np.asarray(self._image.array_r[1::2] / -self._present_weight)

    def _along_columns(self) -> Array:
        """Return Lᵀ times the state's rows of the load."""
        values = self._load.array_r
        return self._summed(
            np.concatenate([k.left.collected(values[k.row :: self._width]) for k in self._terms])
        )
