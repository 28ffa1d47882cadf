"""The coarser and the finer meshes that belong to a mesh."""

from dataclasses import replace

import firedrake as fd
from firedrake.mg.utils import get_level, set_level

from ..errors import InputError
from .box import find_box
from .capacity import check_capacity
from .domain import Domain

_COARSEST_DIVISIONS = 8
_FEWEST_CELLS_PER_RANK = 16


def coarser_meshes(domain: Domain, more_vertices_than: float) -> list[fd.MeshGeometry]:
    """Return coarser meshes of the same domain, coarsest first. There may be none.

    Those that would have to be built are left out unless they have enough vertices.
    """
    fewest_cells = _FEWEST_CELLS_PER_RANK * domain.comm.size
    box = find_box(domain)
    if box is None:
        hierarchy, level = get_level(domain.mesh)
        meshes = [] if hierarchy is None else list(hierarchy)[: int(level)]
        return [m for m in meshes if m.comm.allreduce(m.cell_set.size) >= fewest_cells]
    meshes = []
    while max(box.divisions) > _COARSEST_DIVISIONS:
        halved = ((n + 1) // 2 if n > _COARSEST_DIVISIONS else n for n in box.divisions)
        box = replace(box, divisions=tuple(halved))
        if box.cells >= fewest_cells and box.vertices > more_vertices_than:
            meshes.insert(0, box.mesh(domain.comm))
    return meshes


def finer_meshes(domain: Domain, refinements: int) -> list[fd.MeshGeometry]:
    """Return the mesh refined once, twice, and so on up to `refinements` times."""
    if not refinements:
        return []
    argument = f"refinements={refinements}"
    if not domain.has_plain_coordinates():
        raise InputError(f"{argument}: a periodic or curved mesh cannot be refined")
    cells = domain.comm.allreduce(domain.mesh.cell_set.size)
    for _ in range(refinements):
        cells *= 2 ** (domain.dimension + 1)
        check_capacity(argument, cells, domain.dimension, domain.comm)
    box = find_box(domain)
    if box is None:
        return _refined_by_petsc(domain, refinements)
    # Bey's octasection of a Kuhn mesh is the next Kuhn mesh. PETSc's picks other diagonals.
    return [
        replace(box, divisions=tuple(n * 2**k for n in box.divisions)).mesh(domain.comm)
        for k in range(1, refinements + 1)
    ]


def _refined_by_petsc(domain: Domain, refinements: int) -> list[fd.MeshGeometry]:
    """Refine with MeshHierarchy, and leave the user's mesh as it was.

    MeshHierarchy reads the coordinates of the DMPlex, which do not follow a mesh that was moved.
    """
    plex = domain.mesh.topology_dm
    original, membership = plex.getCoordinatesLocal(), get_level(domain.mesh)
    moved = original.duplicate()
    in_plex, in_mesh = plex.getCoordinateSection(), domain.p1.dm.getLocalSection()
    points = domain.vertices()
    values, width = moved.array, points.shape[1]
    for vertex in range(*plex.getDepthStratum(0)):
        start = in_plex.getOffset(vertex)
        values[start : start + width] = points[in_mesh.getOffset(vertex)]
    plex.setCoordinatesLocal(moved)
    try:
        return list(fd.MeshHierarchy(domain.mesh, refinements))[1:]
    finally:
        plex.setCoordinatesLocal(original)
        if membership[0] is None:
            delattr(domain.mesh.topological, "__level_info__")
        else:
            set_level(domain.mesh, *membership)
