"""The levels of an algebraic multigrid that coarsens mostly in space.

Coarsening in time as well fails, because the equations have no diffusion in time for a smoother
to work with. So the aggregates come from a scalar matrix that holds spatial diffusion alone.
"""

import firedrake as fd
import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc
from numpy.typing import NDArray
from petsctools import OptionsManager

from .mesh.domain import Domain
from .optimality import spatial_gradient

COARSEST_VERTICES = 2000

_AGGREGATION = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.02,
    "pc_gamg_threshold_scale": 0.5,
    "pc_gamg_coarse_eq_limit": COARSEST_VERTICES,
    "pc_gamg_aggressive_coarsening": 10,  # On all levels: one more iteration, at half the cost.
    # Only the interpolations are used, so GAMG's own solvers may as well be free.
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "none",
    "mg_coarse_pc_type": "none",
}


class Hierarchy:
    """Interpolations for the pair (u, p) and the Galerkin matrices they give, finest first."""

    def __init__(self, domain: Domain, pinned: NDArray[np.bool_]) -> None:
        self.interpolations = []
        for scalar in _scalar_interpolations(domain):
            interpolation, pinned = _for_pairs(scalar, pinned)
            self.interpolations.append(interpolation)
        self._products: list[PETSc.Mat | None] = [None] * len(self.interpolations)
        self._unblocked = PETSc.Mat()
        # These are refilled, not replaced: PCMG keeps the first matrix of a level for residuals.
        self._blocked = [PETSc.Mat() for _ in self.interpolations]

    def attach(self, pc: PETSc.PC) -> None:
        """Make `pc` a multigrid with these interpolations."""
        pc.setType("mg")
        pc.setMGLevels(len(self.interpolations) + 1)
        for level, interpolation in enumerate(reversed(self.interpolations), start=1):
            pc.setMGInterpolation(level, interpolation)

    def update(self, pc: PETSc.PC, matrix: PETSc.Mat) -> None:
        """Give each level of `pc` its Galerkin product of `matrix`."""
        finest = len(self.interpolations)
        pc.getMGSmoother(finest).setOperators(matrix)
        # PETSc multiplies AIJ matrices only, while the block smoother needs BAIJ.
        fine = matrix.convert("aij", self._unblocked)
        for i, interpolation in enumerate(self.interpolations):
            fine = self._products[i] = fine.ptap(interpolation, result=self._products[i])
            pc.getMGSmoother(finest - 1 - i).setOperators(fine.convert("baij", self._blocked[i]))


def _scalar_interpolations(domain: Domain) -> list[PETSc.Mat]:
    """Return GAMG's smoothed aggregation for ∇ₓ·∇ₓ + lumped mass, finest first."""
    if domain.p1.dim() <= COARSEST_VERTICES:
        return []
    u, v = fd.TrialFunction(domain.p1), fd.TestFunction(domain.p1)
    diffusion = fd.dot(spatial_gradient(u), spatial_gradient(v)) * fd.dx
    matrix = fd.assemble(diffusion, mat_type="aij").petscmat
    # Dividing by the squared size of Ω keeps the aggregates the same in any units.
    mass = fd.assemble(fd.Constant(domain.lengths[:-1].max() ** -2) * v * fd.dx)
    with mass.dat.vec_ro as diagonal:
        matrix.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
    matrix = _without_zeros(matrix)
    pc = PETSc.PC().create(domain.comm)
    pc.setOperators(matrix)
    options = OptionsManager(_AGGREGATION, default_prefix="stcontrol_aggregation")
    options.set_from_options(pc)
    with options.inserted_options():
        pc.setUp()
    interpolations = [pc.getMGInterpolation(level) for level in range(pc.getMGLevels() - 1, 0, -1)]
    pc.destroy()
    return interpolations


def _without_zeros(matrix: PETSc.Mat) -> PETSc.Mat:
    """Drop the entries that are round-off, which on a Kuhn mesh are two in three.

    Smoothing would spread them over the interpolation and fill the coarse matrices.
    """
    pointers, columns, entries = matrix.getValuesCSR()
    diagonal = np.repeat(matrix.getDiagonal().array_r, np.diff(pointers))
    keep = np.abs(entries) > 1e-10 * diagonal
    pointers = np.concatenate([[0], np.cumsum(keep)])[pointers].astype(PETSc.IntType)
    csr = (pointers, columns[keep], entries[keep])
    return PETSc.Mat().createAIJ(matrix.getSizes(), csr=csr, comm=matrix.comm)


def _for_pairs(scalar: PETSc.Mat, pinned: NDArray[np.bool_]) -> tuple[PETSc.Mat, NDArray[np.bool_]]:
    """Return `scalar` ⊗ I₂ with no link between a pinned and a free unknown, and the coarse pins.

    A coarse unknown is pinned when most of its weight is. Zeroing the pinned rows alone would
    leave a singular coarse matrix wherever a whole aggregate is pinned, as on an end face.
    """
    pointers, columns, weights = scalar.getValuesCSR()
    (rows, _), (owned, total) = scalar.getSizes()
    local = scipy.sparse.csr_array((weights, columns, pointers), shape=(rows, total))

    def paired(block: scipy.sparse.csr_array) -> PETSc.Mat:
        pairs = scipy.sparse.kron(block, scipy.sparse.eye_array(2), format="csr")
        csr = (pairs.indptr.astype(PETSc.IntType), pairs.indices.astype(PETSc.IntType), pairs.data)
        sizes = ((2 * rows, None), (2 * owned, None))
        return PETSc.Mat().createAIJ(sizes, bsize=2, csr=csr, comm=scalar.comm)

    squares = paired(local.power(2))
    coarse, fine = squares.createVecs()
    fine.array[:] = np.where(pinned.ravel(), -1, 1)
    squares.multTranspose(fine, coarse)
    squares.destroy()
    coarse.array[:] = np.where(coarse.array_r < 0, -1, 1)

    # With these signs, (P + diag(fine) P diag(coarse)) / 2 keeps the entries whose ends agree.
    interpolation = paired(local / 2)
    signed = interpolation.copy()
    signed.diagonalScale(fine, coarse)
    interpolation.axpy(1, signed, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    signed.destroy()
    return interpolation, coarse.array_r.reshape(-1, 2) < 0
