"""The interpolations of a multigrid that coarsens mostly in space.

The equations have no diffusion in time, so a smoother leaves errors that oscillate in time. A box
keeps its time steps on coarser grids. Any other mesh gets the aggregates of a scalar matrix that
holds spatial diffusion alone, each with a function that is constant and one that is linear in t.
For d ≥ 2 a mesh with levels of time is aggregated level by level, in a third of the iterations.
"""

from dataclasses import replace

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..backend.assembly import MatrixAssembler
from ..backend.versions import options_manager
from ..mesh.arrays.simplices import Indices
from ..mesh.broken import Broken
from ..mesh.calculus import spatial_gradient
from ..mesh.domain import Domain
from ..mesh.parallel.graph import local_pairs, vertex_graph
from ..mesh.shapes.box import Box, find_box
from ..mesh.slabs import time_levels
from ..mesh.transfer import box_interpolation

COARSEST_VERTICES = 2000
GRID_RATIO = 4  # Against 2 it costs one more iteration, and halves the set-up.

_AGGREGATION = {
    "pc_type": "gamg",
    "pc_gamg_threshold": -1,  # Small aggregates save few iterations and fill the coarse matrices.
    "pc_gamg_coarse_eq_limit": COARSEST_VERTICES,
    "pc_gamg_aggressive_coarsening": 10,  # On all levels: one more iteration, at half the cost.
    # Only the interpolations are used, so GAMG's own solvers may as well be free.
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "none",
    "mg_coarse_pc_type": "none",
}


def interpolations(domain: Domain) -> list[PETSc.Mat]:
    """Return the scalar interpolation into each level from the next coarser, finest first."""
    box, is_broken = find_box(domain.unbroken), isinstance(domain, Broken)
    if box is None:
        is_layered = is_broken or (domain.dimension > 1 and time_levels(domain) is not None)
        return _aggregate((_within_levels if is_layered else _diffusion)(domain))
    matrices, points = [], domain.owned_vertices()
    if is_broken:  # Each layer of nodes counts as a level of time.
        box = replace(box, divisions=(*box.divisions[:-1], 2 * box.divisions[-1] - 1))
        times = box.lower[-1] + box.steps[-1] * layers(domain)[: domain.owned]
        points = np.column_stack([points[:, :-1], times])
    while box.vertices > COARSEST_VERTICES and max(box.divisions[:-1]) > 1:
        box = _coarser_in_space(box)
        matrices.append(box_interpolation(box, points, domain.comm))
        points = box.points(np.arange(*matrices[-1].getOwnershipRangeColumn()))
    return matrices


def layers(domain: Domain) -> Indices:
    """Return a number for each node that rises with its time, and after a level is higher."""
    if isinstance(domain, Broken):
        return domain.layer
    return np.searchsorted(np.asarray(time_levels(domain)), domain.vertices()[:, -1], side="right")


def _coarser_in_space(box: Box) -> Box:
    """Lengthen the shortest steps in space, along which the smoother leaves the error smooth."""
    space, steps = np.array(box.divisions[:-1]), box.steps[:-1]
    wanted = GRID_RATIO * steps[space > 1].min()
    fewer = np.clip(np.rint(space * steps / wanted + 1e-6), 1, space)
    return replace(box, divisions=(*map(int, fewer), box.divisions[-1]))


def _diffusion(domain: Domain) -> PETSc.Mat:
    """Return ∇ₓ·∇ₓ + lumped mass."""
    u, v = fd.TrialFunction(domain.p1), fd.TestFunction(domain.p1)
    diffusion = fd.dot(spatial_gradient(u), spatial_gradient(v)) * fd.dx
    matrix = MatrixAssembler(diffusion, vertex_graph(domain), "aij").assemble()
    # Dividing by the squared size of Ω keeps the aggregates the same in any units.
    diagonal = matrix.createVecLeft()
    diagonal.array[:] = domain.cell_load(domain.lengths[:-1].max() ** -2)
    matrix.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
    matrix.setNearNullSpace(_kernel(domain, matrix))
    return matrix


def _within_levels(domain: Domain) -> PETSc.Mat:
    """Return a Laplacian of the edges that lie within a level of time. Its aggregates do so too."""
    (rows, ends), (_, columns) = local_pairs(domain), vertex_graph(domain)
    space, layer = domain.vertices().T[:-1], layers(domain)
    kept = np.flatnonzero(layer[rows] == layer[ends])
    rows, ends, columns = rows[kept], ends[kept], columns[kept]
    squares = sum((axis[rows] - axis[ends]) ** 2 for axis in space)
    values = -1 / np.where(is_own := rows == ends, np.inf, squares)
    values[is_own] = domain.lengths[:-1].max() ** -2 - np.bincount(rows, values, domain.owned)
    starts = np.searchsorted(rows, np.arange(domain.owned + 1)).astype(columns.dtype)
    size = domain.owned, None
    return PETSc.Mat().createAIJ((size, size), csr=(starts, columns, values), comm=domain.comm)


def _kernel(domain: Domain, matrix: PETSc.Mat) -> PETSc.NullSpace:
    """Return 1 and t, which have no spatial gradient, so that each aggregate can represent both.

    Without t the iterations on a Gmsh mesh are over twice as many, and grow faster with its size.
    """
    one, time = matrix.createVecs()
    one.set(1)
    one.normalize()
    time.array[:] = domain.owned_vertices()[:, -1] - domain.lower[-1]
    time.axpy(-time.dot(one), one)
    time.normalize()
    return PETSc.NullSpace().create(vectors=[one, time], comm=domain.comm)


def _aggregate(matrix: PETSc.Mat) -> list[PETSc.Mat]:
    """Return the interpolations of GAMG's smoothed aggregation, and free `matrix`."""
    pc = PETSc.PC().create(matrix.comm)
    pc.setOperators(matrix)
    options = options_manager(_AGGREGATION, "stcontrol_aggregation")
    options.set_from_options(pc)
    with options.inserted_options():
        pc.setUp()
    interpolations = [pc.getMGInterpolation(level) for level in range(pc.getMGLevels() - 1, 0, -1)]
    pc.destroy()
    matrix.destroy()
    return interpolations
