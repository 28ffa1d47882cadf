"""Solve a scalar matrix on some of its rows and columns, such as those of a few time steps."""

from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from ..backend.versions import options_manager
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

    def solve(
        self,
        matrix: PETSc.Mat,
        rows: NDArray[np.integer],
        right: NDArray[np.float64],
        sizes: NDArray[np.float64],
        forces: NDArray[np.float64],
    ) -> NDArray[np.float64] | None:
        """Return the solution on these owned rows, or None if the part is singular.

        The unknowns have about these `sizes`, and their equations these `forces`.
        """
        numbers = (rows + matrix.getOwnershipRange()[0]).astype(PETSc.IntType)
        chosen = PETSc.IS().createGeneral(numbers, matrix.comm)
        part = matrix.createSubMatrix(chosen, chosen)
        left, columns = part.createVecs()
        left.array[:], columns.array[:] = 1 / forces, sizes
        part.diagonalScale(left, columns)
        values = solved(part, right / forces, self._choices[0])
        if values is None and len(self._choices) > 1:
            del self._choices[0]
            values = solved(part, right / forces, self._choices[0])
        part.destroy()
        chosen.destroy()
        PETSc.garbage_cleanup(matrix.comm)
        return None if values is None else values * sizes


def solved(matrix: PETSc.Mat, right: Any, choice: dict[str, Any]) -> NDArray[np.float64] | None:
    """Return the solution by a solver with these options, or None if that fails."""
    options = options_manager(choice, "stcontrol_part")
    ksp, (solution, load) = PETSc.KSP().create(matrix.comm), matrix.createVecs()
    ksp.setOperators(matrix)
    options.set_from_options(ksp)
    load.array[:] = right
    with options.inserted_options():
        ksp.solve(load, solution)
    is_solved = ksp.getConvergedReason() > 0 and np.isfinite(solution.norm())
    ksp.destroy()
    return np.array(solution.array_r) if is_solved else None
