"""Coarser meshes of any mesh, with about twice its steps. They only give Newton a start.

The first rank collapses edges. Markers, corners and the end faces stay, and a curved wall gets a
coarser polygon.
"""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse
from mpi4py import MPI

from ...backend.numbering import facets_of
from ...backend.phases import phase
from ...ranks import on_first_rank
from ..arrays.locate import located
from ..arrays.simplices import Array, Simplices
from ..arrays.stars import Stars
from ..capacity import fits_on_first_rank
from ..domain import Domain, once_per_mesh
from ..parallel.partition import along_z_curve
from ..parallel.scatter import scatter
from ..transfer import dealt_transfer, keep_transfer
from .collapse import Rules, collapsed, with_its_surface, with_markers_alone

FEWEST_VERTICES = 2000
_WORTH_A_LEVEL = 0.6
_RULES = Rules(1.6, 4, shape=0.15, cosine=math.cos(math.radians(30)), passes=6, move=True)
_BYTES_PER_CELL = 250


@once_per_mesh
@phase("meshes")
def thinned(domain: Domain) -> Domain | None:
    """Return the next coarser mesh, unless this one is small or cannot be thinned out."""
    vertices, comm = domain.p1.dim(), domain.comm
    if vertices <= FEWEST_VERTICES or not domain.has_plain_coordinates():
        return None
    if not fits_on_first_rank(_BYTES_PER_CELL * domain.dg0.dim(), comm):
        return None
    whole = with_its_surface(domain)
    mesh = on_first_rank(comm, lambda: whole and _thinner(whole))
    if comm.bcast(mesh and len(mesh.points)) > _WORTH_A_LEVEL * vertices:
        return None
    scattered = scatter(mesh, comm)

    def interpolation() -> scipy.sparse.csr_array:
        assert mesh is not None and whole is not None
        cells, weights, _ = located(mesh, whole.points)
        weights = np.maximum(weights, -0.2)
        weights /= weights.sum(axis=1, keepdims=True)
        starts = np.arange(0, weights.size + 1, weights.shape[1])
        return scipy.sparse.csr_array(
            (weights.ravel(), mesh.cells[cells].ravel(), starts), shape=(vertices, len(mesh.points))
        )

    level, matrix = Domain.of(scattered.mesh), on_first_rank(comm, interpolation)
    level.remember(True, is_thinned)
    keep_transfer(
        level, domain, dealt_transfer(matrix, (scattered.order, None), level.owned, domain)
    )
    return level


@once_per_mesh
def is_thinned(_: Domain) -> bool:
    """Return whether `thinned` made this mesh. A curved wall then leans, though it is at rest."""
    return False


def thinned_section(mesh: Simplices) -> Simplices | None:
    """Return the next coarser mesh of Ω, unless this one cannot be thinned out."""
    sides = np.flatnonzero(Stars(mesh.cells, len(mesh.points), MPI.COMM_SELF).twins() < 0)
    surface = {-1: np.sort(facets_of(mesh.cells, sides), axis=1)}
    thinner = _thinner(replace(mesh, facet_groups=mesh.facet_groups | surface))
    return thinner if len(thinner.points) <= _WORTH_A_LEVEL * len(mesh.points) else None


def _thinner(mesh: Simplices) -> Simplices:
    # The result must depend on no numbering, and so not on the round-off of a sum over the cells.
    units, order = mesh.mean_extents().astype(np.float32).astype(float), mesh.by_position()
    mesh, _ = mesh.renumbered(order[along_z_curve(mesh.points[order] / units)])
    labels = np.zeros(len(mesh.cells), dtype=np.int64)
    for rows in mesh.cell_groups.values():
        labels[rows] += labels.max() + 1
        labels = np.unique(labels, return_inverse=True)[1]
    metrics = _steps(mesh, units)[:, None, None] ** -2 * np.diag(units**-2)
    return with_markers_alone(collapsed(mesh, metrics, labels, _RULES)[0])


def _steps(mesh: Simplices, units: Array) -> Array:
    """Return at each vertex the edge of a regular simplex that is as large as those around it."""
    axes, corners = len(units), mesh.cells.ravel()
    volumes = np.abs(mesh.determinants()) / units.prod() / math.sqrt((axes + 1) / 2**axes)
    return np.asarray(
        (np.bincount(corners, np.repeat(volumes, axes + 1)) / np.bincount(corners)) ** (1 / axes)
    )
