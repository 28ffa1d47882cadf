"""GMRES for several right sides in turn, each of which begins with the Krylov space so far.

It is the adaptive simpler GMRES of Jiránek and Rozložník, which keeps an orthonormal basis C of the
images A Z = C R. A new right side loses its part along C at once. PETSc's own methods start afresh,
and spend most of their iterations on finding the same few slow modes again.
"""

from collections.abc import Iterator

import numpy as np
import scipy.linalg
from firedrake.petsc import PETSc

from ..mesh.arrays.simplices import Array

_BLOCK = 8  # Memory is taken for so many directions at a time.
_STALLED = 0.9  # A residual that has fallen less is no new direction, but the last image is.
_CANCELLED = 0.1  # An image with only this share outside C is projected twice.
_DEPENDENT = 1e-13  # One with this share adds nothing but round-off.


class Recycler:
    """It takes the matrix and the preconditioner of `ksp`, and restarts at a `length` of Z.

    It minimises the residual with each row times its entry of `weights`.
    """

    def __init__(self, ksp: PETSc.KSP, length: int, weights: Array | None = None) -> None:
        self._weights = weights
        self._matrix, self._pc = ksp.getOperators()[0], ksp.getPC()
        self._comm, self._length = ksp.comm.tompi4py(), length
        self._vectors = self._matrix.createVecs()
        self._blocks: list[Array] = []
        self._triangle, self._count = np.zeros((length, length)), 0

    @np.errstate(all="ignore")
    def solve(self, right: Array, rtol: float, most: int) -> tuple[Array, int, str | None]:
        """Return the solution, the iterations, and PETSc's name for the cause of a failure."""
        right = right if self._weights is None else right * self._weights
        solution, residual, goal = np.zeros_like(right), np.array(right), rtol * self._norm(right)
        amounts, image = list(self._projected(residual)), None
        iterations, failure, before = 0, None, np.inf
        while not failure and not (size := self._norm(residual)) <= goal:
            if iterations >= most:
                failure = "DIVERGED_MAX_IT"
                break
            if self._count == self._length:
                solution += self._combined(amounts)
                amounts, image, self._count = [], None, 0
            start = residual / size if image is None or size < _STALLED * before else image
            iterations, before = iterations + 1, size
            if (image := self._extended(start)) is None:
                failure = "DIVERGED_BREAKDOWN"
            else:
                amounts.append(self._comm.allreduce(image @ residual))
                residual -= amounts[-1] * image
        return solution + self._combined(amounts), iterations, failure

    def _extended(self, start: Array) -> Array | None:
        """Add the preconditioned `start` to Z, and return the new column of C if there is one."""
        first, second = self._vectors
        second.array[:] = start if self._weights is None else start / self._weights
        self._pc.apply(second, first)
        self._matrix.mult(first, second)
        number, row = divmod(self._count, _BLOCK)
        if number == len(self._blocks):
            self._blocks.append(np.empty((2, _BLOCK, len(start))))
        direction, image = self._blocks[number][:, row]
        direction[:], image[:] = first.array_r, second.array_r
        if self._weights is not None:
            image *= self._weights
        along = self._projected(image)
        if (size := self._norm(image)) < _CANCELLED * np.linalg.norm(along):
            along = along + self._projected(image)
            size = self._norm(image)
        if not size > _DEPENDENT * np.linalg.norm(along):
            return None
        image /= size
        self._triangle[: self._count + 1, self._count] = *along, size
        self._count += 1
        return np.asarray(image)

    def _used(self) -> Iterator[tuple[slice, Array, Array]]:
        """Yield the numbers of some columns of Z and of C, and those columns as rows."""
        for start, block in zip(range(0, self._count, _BLOCK), self._blocks, strict=False):
            directions, images = block[:, : self._count - start]
            yield slice(start, start + len(images)), directions, images

    def _projected(self, vector: Array) -> Array:
        """Take from a vector its parts along C, and return their sizes."""
        own = np.concatenate([[], *(images @ vector for _, _, images in self._used())])
        along = np.asarray(self._comm.allreduce(own))
        for numbers, _, images in self._used():
            vector -= along[numbers] @ images
        return along

    def _combined(self, amounts: list[float]) -> Array | float:
        """Return the vector whose image has these parts along C."""
        if not amounts:
            return 0.0
        triangle = self._triangle[: self._count, : self._count]
        weights = scipy.linalg.solve_triangular(triangle, amounts, check_finite=False)
        return np.asarray(sum(weights[numbers] @ rows for numbers, rows, _ in self._used()))

    def _norm(self, vector: Array) -> float:
        return float(np.sqrt(self._comm.allreduce(vector @ vector)))
