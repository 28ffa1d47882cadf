"""The levels of the multigrid: their interpolations, and the Galerkin products on them."""

import numpy as np
from firedrake.petsc import PETSc

from ..backend import petsc_c
from ..backend.phases import phase
from ..mesh.domain import Domain, once_per_mesh
from ..mesh.shapes.box import find_box
from .coarsening import COARSEST_VERTICES, interpolations
from .galerkin import Galerkin


class Hierarchy:
    """Interpolations and the patterns of their Galerkin products, finest first.

    All of it depends on the mesh alone. All unknowns of a vertex share each interpolation.
    """

    def __init__(self, matrices: list[PETSc.Mat]) -> None:
        self.interpolations = matrices
        self._products: list[Galerkin] = []

    def attach(self, pc: PETSc.PC, width: int) -> None:
        """Make `pc` a multigrid with these interpolations, for so many unknowns a vertex."""
        pc.setType("mg")
        pc.setMGLevels(len(self.interpolations) + 1)
        for level, interpolation in enumerate(reversed(self.interpolations), start=1):
            petsc_c.interpolate_blocks(pc, level, interpolation, width)

    @phase("Galerkin")
    def coarsen(self, matrix: PETSc.Mat, coarse: list[PETSc.Mat]) -> None:
        """Fill `coarse` with the Galerkin products of a BAIJ matrix. An empty list is extended."""
        for i, interpolation in enumerate(self.interpolations):
            if i == len(self._products):
                self._products.append(Galerkin(interpolation, matrix))
            if i == len(coarse):
                coarse.append(self._products[i].room(matrix.getBlockSize()))
            self._products[i].fill(coarse[i], matrix)
            matrix = coarse[i]


@once_per_mesh
@phase("coarsening")
def hierarchy(domain: Domain) -> Hierarchy | None:
    """Return the levels of this mesh, or None if it is small enough for a direct solver."""
    matrices = interpolations(domain) if domain.p1.dim() > COARSEST_VERTICES else []
    return Hierarchy(matrices) if matrices else None


@once_per_mesh
def is_stretched_plane(domain: Domain) -> bool:
    """Return whether d = 1 and the cells are long in ways that no choice of units undoes.

    They are then slanted, or differ widely in their proportions. Aggregates and ILU follow neither,
    and on a plane mesh a direct solver is several times as fast.
    """
    if domain.dimension > 1 or find_box(domain.unbroken):
        return False
    extents = domain.cell_extents()
    proportions, fill = (
        np.log(extents[:, 0] / extents[:, 1]),
        domain.cell_volumes() / extents.prod(1),
    )
    sums = domain.comm.allreduce(np.sum([proportions, proportions**2, fill], axis=1))
    mean, square, filled = sums / domain.dg0.dim()
    return bool(square - mean**2 > 0.8**2 or filled < 0.3)
