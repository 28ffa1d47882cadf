"""Firedrake's MeshHierarchy, for meshes that belong to a user and may have moved."""

from contextlib import suppress

import firedrake as fd
from firedrake.mg.utils import get_level, set_level

from .options import without_mesh_options


def coarser_meshes(mesh: fd.MeshGeometry) -> list[fd.MeshGeometry]:
    """Return the levels below a mesh in its hierarchy, coarsest first. There may be none."""
    hierarchy, level = get_level(mesh)
    return [] if hierarchy is None else list(hierarchy)[: int(level)]


@without_mesh_options()
def finer_meshes(mesh: fd.MeshGeometry, refinements: int) -> list[fd.MeshGeometry]:
    """Refine with MeshHierarchy, and leave the mesh as it was.

    MeshHierarchy reads the coordinates of the DMPlex, which do not follow a mesh that was moved.
    """
    plex = mesh.topology_dm
    original, membership = plex.getCoordinatesLocal(), get_level(mesh)
    moved, points = original.duplicate(), mesh.coordinates.dat.data_ro_with_halos
    in_plex = plex.getCoordinateSection()
    in_mesh = fd.FunctionSpace(mesh, "P", 1).dm.getLocalSection()
    values, width = moved.array, points.shape[1]
    for vertex in range(*plex.getDepthStratum(0)):
        start = in_plex.getOffset(vertex)
        values[start : start + width] = points[in_mesh.getOffset(vertex)]
    plex.setCoordinatesLocal(moved)
    try:
        return list(fd.MeshHierarchy(mesh, refinements))[1:]
    finally:
        plex.setCoordinatesLocal(original)
        if membership[0] is None:
            with suppress(AttributeError):  # A MeshHierarchy that failed has not set it.
                delattr(mesh.topological, "__level_info__")
        else:
            set_level(mesh, *membership)
