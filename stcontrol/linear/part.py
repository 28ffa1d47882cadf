"""Solve a scalar matrix on some of its rows and columns, such as those of a few time steps."""

from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from ..backend.versions import options_manager
from ..mesh.arrays.simplices import Array
from .plan import MUMPS

_ITERATIVE = {
    "ksp_type": "gmres",
    "ksp_pc_side": "right",
    "ksp_rtol": 1e-5,
    "ksp_gmres_restart": 100,
    "ksp_max_it": 200,
    "pc_type": "asm",
    "sub_pc_type": "ilu",
    "sub_pc_factor_mat_ordering_type": "rcm",
}


class PartSolver:
    """GMRES with ILU, and MUMPS from the first time that fails."""

    def __init__(self, dimension: int) -> None:
        fill = {"sub_pc_factor_levels": 8 if dimension == 1 else 1}
        self._choices = [_ITERATIVE | fill, {"ksp_type": "preonly", **MUMPS}]
        self._ksp: PETSc.KSP | None = None
        self._matrix = PETSc.Mat()

    def take(self, matrix: PETSc.Mat, sizes: Array, forces: Array) -> None:
        """Scale a matrix whose unknowns have about these `sizes`, and its rows these `forces`."""
        left, columns = matrix.createVecs()
        left.array[:], columns.array[:] = 1 / forces, sizes
        matrix.diagonalScale(left, columns)
        self._matrix, self._sizes, self._forces = matrix, sizes, forces
        self._free()

    def solve(self, right: Array) -> Array | None:
        """Return the solution, or None if there is no matrix yet or it is singular."""
        if not self._matrix:
            return None
        if self._ksp is None:
            self._options = options_manager(self._choices[0], "stcontrol_part")
            self._ksp = _solver(self._matrix, self._options)
        values = _solved(self._ksp, right / self._forces, self._options)
        if values is not None:
            return values * self._sizes
        self._free()
        if len(self._choices) == 1:
            return None
        del self._choices[0]
        return self.solve(right)

    def _free(self) -> None:
        if self._ksp is not None:
            self._ksp.destroy()
        self._ksp = None
        PETSc.garbage_cleanup(self._matrix.comm)


def part_of(matrix: PETSc.Mat, rows: NDArray[np.integer]) -> PETSc.Mat:
    """Return these owned rows, and the columns of all ranks' rows."""
    numbers = (rows + matrix.getOwnershipRange()[0]).astype(PETSc.IntType)
    chosen = PETSc.IS().createGeneral(numbers, matrix.comm)
    return matrix.createSubMatrix(chosen, chosen)


def solved(matrix: PETSc.Mat, right: Any, choice: dict[str, Any]) -> Array | None:
    """Return the solution by a solver with these options, or None if that fails."""
    options = options_manager(choice, "stcontrol_part")
    values = _solved(ksp := _solver(matrix, options), right, options)
    ksp.destroy()
    return values


def _solver(matrix: PETSc.Mat, options: Any) -> PETSc.KSP:
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    options.set_from_options(ksp)
    return ksp


def _solved(ksp: PETSc.KSP, right: Any, options: Any) -> Array | None:
    solution, load = ksp.getOperators()[0].createVecs()
    load.array[:] = right
    with options.inserted_options():
        ksp.solve(load, solution)
    is_solved = ksp.getConvergedReason() > 0 and np.isfinite(solution.norm())
    return np.array(solution.array_r) if is_solved else None
