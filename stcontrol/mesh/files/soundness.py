"""Refuse cells that are no mesh, before PETSc sees them."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from ...errors import InputError
from ..arrays.simplices import Array, Indices, Simplices, components, distinct
from ..arrays.skeleton import Skeleton
from .contacts import contacts

_CURE = "Make the bodies share their vertices: in Gmsh with BooleanFragments or Coherence"


def check_cells(mesh: Simplices, warn: Callable[[str], None]) -> Indices:
    """Raise unless the cells have a volume and fit together. Return the facets of the surface."""
    cells, corners = mesh.cells, mesh.cells.shape[1]
    determinants = mesh.determinants()
    extents = np.prod([np.ptp(axis[cells.T], axis=0) for axis in mesh.points.T], axis=0)
    if np.any(is_flat := np.abs(determinants) <= 1e-12 * extents):
        where = _near(mesh, cells[is_flat][0])
        raise InputError(f"it has {is_flat.sum()} cell(s) of zero volume, one {where}")

    skeleton = Skeleton(cells, len(mesh.points))
    facets = skeleton.simplices[-2]
    of_cells = np.array([skeleton.find(np.delete(cells, i, axis=1)) for i in range(corners)])
    # Each cell lies on the positive or the negative side of its facet, and each side takes one.
    sides = (determinants > 0) ^ (np.arange(corners)[:, None] % 2 > 0)
    neighbours = np.bincount((2 * of_cells + sides).ravel(), minlength=2 * len(facets))
    if neighbours.max() > 1:
        where = _near(mesh, facets[neighbours.argmax() // 2])
        raise InputError(f"it has cells that overlap or are folded over, {where}")
    apex, rows = np.nonzero((neighbours.reshape(-1, 2).sum(axis=1) == 1)[of_cells])
    surface = facets[of_cells[apex, rows]]
    same = _twins(mesh, distinct(surface), warn)
    _check_bodies(mesh, np.column_stack([surface, cells[rows, apex]]), same, warn)
    return surface


def check_end_faces(mesh: Simplices, surface: Indices) -> None:
    """Raise unless the mesh has a flat face at its first and at its last time."""
    times = mesh.points[:, -1]
    slack = 1e-9 * np.ptp(times) + 8 * np.spacing(np.abs(times).max())
    for name, time in (("first", times.min()), ("last", times.max())):
        if not np.any(np.all(np.abs(times[surface] - time) < slack, axis=1)):
            raise InputError(
                f"it has no flat face at its {name} time, t = {time:g}. Time must be its last "
                "coordinate. For a mesh of Ω alone, pass the file to cylinder_mesh."
            )


def _check_bodies(
    mesh: Simplices, on_surface: Indices, same: Indices, warn: Callable[[str], None]
) -> None:
    """`on_surface` lists each facet of the surface with the last vertex of its cell."""
    if mesh.points.shape[1] == 1:
        ends = np.sort(mesh.points[mesh.cells, 0], axis=1)
        order = np.argsort(ends[:, 0])
        gaps = ends[order[1:], 0] - ends[order[:-1], 1]
        slack = np.minimum(1e-6 * np.ptp(ends), 1e-3 * np.ptp(ends[order[1:]], axis=1))
        overlapping = mesh.cells[order[1:][gaps < -slack]]
        touching = mesh.cells[order[1:][(gaps != 0) & (gaps < slack)]]
    else:
        found = contacts(mesh.points, on_surface, same)
        overlapping, touching = on_surface[found.overlapping, :-1], on_surface[found.touching, :-1]
    if len(overlapping):
        raise InputError(f"it has bodies that overlap, {_near(mesh, overlapping[0])}. {_CURE}.")
    if len(touching):
        warn(
            f"it has bodies that touch without sharing their vertices, {_near(mesh, touching[0])}. "
            f"There is a wall between them. {_CURE}"
        )


def _twins(mesh: Simplices, on_surface: Indices, warn: Callable[[str], None]) -> Indices:
    """Return a number for each vertex, which those at one place share. They must lie on a slit."""
    # Loading a kernel of Firedrake's makes the processor flush subnormal numbers to zero. SciPy's
    # tree then cannot split at the coordinate 0, and recurses until it crashes. So start at 1.
    points = mesh.points[on_surface]
    scaled: Array = 1 + (points - points.min(axis=0)) / np.ptp(points, axis=0)
    distances, nearest = KDTree(scaled).query(scaled, k=2, distance_upper_bound=1e-9)
    twins = on_surface[nearest[np.isfinite(distances[:, 1])]]
    if not len(twins):
        return np.arange(len(mesh.points))
    first, others = np.repeat(mesh.cells[:, 0], mesh.cells.shape[1]), mesh.cells.ravel()
    parts = components(len(mesh.points), first, others)[twins]
    if np.any(is_split := parts[:, 0] != parts[:, 1]):
        raise InputError(
            f"it has unmerged duplicate vertices that split the domain, one "
            f"{_near(mesh, twins[is_split][0])}. Its bodies touch or overlap. {_CURE}."
        )
    warn(f"it has duplicate vertices, one {_near(mesh, twins[0])}. The slit there is a wall")
    return components(len(mesh.points), *twins.T)


def _near(mesh: Simplices, vertices: Indices) -> str:
    return f"near ({', '.join(f'{c:g}' for c in mesh.points[vertices].mean(axis=0))})"
