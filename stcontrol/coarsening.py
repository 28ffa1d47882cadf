"""The interpolations of a multigrid that coarsens mostly in space.

Coarsening in time as well fails, because the equations have no diffusion in time for a smoother
to work with. A box keeps its time steps on coarser grids. Any other mesh gets the aggregates of
a scalar matrix that holds spatial diffusion alone.
"""

from dataclasses import replace

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager

from . import petsc_c
from .mesh.box import Box, find_box
from .mesh.domain import Domain
from .mesh.graph import MatrixAssembler
from .mesh.transfer import box_interpolation
from .optimality import spatial_gradient

COARSEST_VERTICES = 2000
_GRID_RATIO = 4  # Against 2 it costs one more iteration, and halves the set-up.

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


def interpolations(domain: Domain) -> list[PETSc.Mat]:
    """Return the scalar interpolation into each level from the next coarser, finest first."""
    box = find_box(domain)
    if box is None:
        return _aggregate(_diffusion(domain))
    matrices, points = [], domain.vertices()[: domain.p1.node_set.size]
    while box.vertices > COARSEST_VERTICES and max(box.divisions[:-1]) > 1:
        box = _coarser_in_space(box)
        matrices.append(box_interpolation(box, points, domain.comm))
        points = box.points(np.arange(*matrices[-1].getOwnershipRangeColumn()))
    return matrices


def _coarser_in_space(box: Box) -> Box:
    """Lengthen the shortest steps in space, along which the smoother leaves the error smooth."""
    space, steps = np.array(box.divisions[:-1]), box.steps[:-1]
    wanted = _GRID_RATIO * steps[space > 1].min()
    fewer = np.clip(np.rint(space * steps / wanted + 1e-6), 1, space)
    return replace(box, divisions=(*map(int, fewer), box.divisions[-1]))


def _diffusion(domain: Domain) -> PETSc.Mat:
    """Return ∇ₓ·∇ₓ + lumped mass."""
    u, v = fd.TrialFunction(domain.p1), fd.TestFunction(domain.p1)
    diffusion = fd.dot(spatial_gradient(u), spatial_gradient(v)) * fd.dx
    matrix = MatrixAssembler(diffusion, domain, "aij").assemble()
    # Dividing by the squared size of Ω keeps the aggregates the same in any units.
    mass = fd.assemble(fd.Constant(domain.lengths[:-1].max() ** -2) * v * fd.dx)
    with mass.dat.vec_ro as diagonal:
        matrix.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
    _drop_zeros(matrix)
    return matrix


def _drop_zeros(matrix: PETSc.Mat) -> None:
    """Drop the entries that are round-off, which on a Kuhn mesh are two in three.

    Smoothing would spread them over the interpolation and fill the coarse matrices.
    """
    diagonal = matrix.getDiagonal()
    matrix.diagonalScale(1 / diagonal)
    with petsc_c.entries(matrix) as parts:
        for relative in parts:
            relative[(relative > -1e-10) & (relative < 1e-10)] = 0
    petsc_c.eliminate_zeros(matrix)
    matrix.assemble()
    matrix.diagonalScale(diagonal)


def _aggregate(matrix: PETSc.Mat) -> list[PETSc.Mat]:
    """Return the interpolations of GAMG's smoothed aggregation, and free `matrix`."""
    pc = PETSc.PC().create(matrix.comm)
    pc.setOperators(matrix)
    options = OptionsManager(_AGGREGATION, default_prefix="stcontrol_aggregation")
    options.set_from_options(pc)
    with options.inserted_options():
        pc.setUp()
    interpolations = [pc.getMGInterpolation(level) for level in range(pc.getMGLevels() - 1, 0, -1)]
    pc.destroy()
    matrix.destroy()
    return interpolations
