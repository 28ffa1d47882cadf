"""The levels of the multigrid: their interpolations, and the Galerkin products on them."""

from firedrake.petsc import PETSc

from ..backend import petsc_c
from ..backend.phases import phase
from ..mesh.domain import Domain, once_per_mesh
from ..mesh.graph import vertex_graph
from .coarsening import COARSEST_VERTICES, interpolations


class Hierarchy:
    """Interpolations and the room for their Galerkin products, finest first.

    All of it depends on the mesh alone. All unknowns share each interpolation, so a coarse matrix
    is a scalar product for each entry of a block. Their one pattern is found once.
    """

    def __init__(self, domain: Domain, matrices: list[PETSc.Mat]) -> None:
        self.interpolations = matrices
        size = (domain.owned, None)
        self._scalar = PETSc.Mat().createAIJ(
            (size, size), csr=vertex_graph(domain), comm=domain.comm
        )
        self._restrictions = [scalar.transpose(PETSc.Mat()) for scalar in self.interpolations]
        self._halves: list[PETSc.Mat | None] = [None] * len(self.interpolations)
        self._products = self._halves.copy()

    def attach(self, pc: PETSc.PC, width: int) -> None:
        """Make `pc` a multigrid with these interpolations, for so many unknowns a vertex."""
        pc.setType("mg")
        pc.setMGLevels(len(self.interpolations) + 1)
        for level, interpolation in enumerate(reversed(self.interpolations), start=1):
            petsc_c.interpolate_blocks(pc, level, interpolation, width)

    @phase("Galerkin")
    def coarsen(self, matrix: PETSc.Mat, coarse: list[PETSc.Mat]) -> None:
        """Fill `coarse` with the Galerkin products of a BAIJ matrix. An empty list is extended."""
        for entry in range(matrix.getBlockSize() ** 2):
            with petsc_c.entries(matrix) as blocks, petsc_c.entries(self._scalar) as scalars:
                for block, scalar in zip(blocks, scalars, strict=True):
                    scalar[:, 0] = block[:, entry]
            product = self._scalar
            product.assemble()
            for i, interpolation in enumerate(self.interpolations):
                # Two plain products take a third of the time of PETSc's PtAP.
                half = self._halves[i] = self._restrictions[i].matMult(product, self._halves[i])
                product = self._products[i] = half.matMult(interpolation, self._products[i])
                if i == len(coarse):
                    coarse.append(_with_blocks(product, matrix.getBlockSize()))
                with petsc_c.entries(coarse[i]) as blocks, petsc_c.entries(product) as scalars:
                    for block, scalar in zip(blocks, scalars, strict=True):
                        block[:, entry] = scalar[:, 0]
        for level in coarse:
            level.assemble()


@once_per_mesh
@phase("coarsening")
def hierarchy(domain: Domain) -> Hierarchy | None:
    """Return the levels of this mesh, or None if it is small enough for a direct solver."""
    matrices = interpolations(domain) if domain.p1.dim() > COARSEST_VERTICES else []
    return Hierarchy(domain, matrices) if matrices else None


def _with_blocks(scalar: PETSc.Mat, width: int) -> PETSc.Mat:
    """Return a matrix with a square block for each nonzero of `scalar`."""
    pointers, columns, _ = scalar.getValuesCSR()
    size = (width * (len(pointers) - 1), None)
    return PETSc.Mat().createBAIJ((size, size), width, csr=(pointers, columns), comm=scalar.comm)
