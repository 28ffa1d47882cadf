"""The coarser and the finer meshes that belong to a mesh. Each is built once."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import firedrake as fd
from firedrake.mg.utils import get_level, set_level
from mpi4py import MPI

from ..backend.versions import REFINES_WITH_A_HALO
from ..errors import InputError
from ..ranks import on_first_rank
from .box import Box, find_box
from .capacity import check_capacity
from .cylinder import Cylinder
from .domain import Domain, once_per_mesh
from .gather import gather
from .labels import CELL_LABEL, all_markers, marker_names, set_names
from .scatter import scatter
from .simplices import Simplices

_COARSEST_DIVISIONS = 8


@dataclass(frozen=True)
class Level:
    """A mesh that need not exist until `domain` is called."""

    vertices: int
    domain: Callable[[], Domain]

    @classmethod
    def of(cls, domain: Domain) -> "Level":
        """Return the level of a mesh that exists."""
        return cls(domain.p1.dim(), lambda: domain)


def coarser_levels(domain: Domain) -> list[Level]:
    """Return coarser meshes of the same domain, coarsest first. There may be none."""
    box = find_box(domain)
    levels: list[Level] = []
    if box is None and (cylinder := domain.kept.get(Cylinder)):
        while cylinder := cylinder.coarser():
            levels.insert(0, Level(cylinder.vertices, partial(_level, domain, cylinder)))
        return levels
    if box is None:
        hierarchy, level = get_level(domain.mesh)
        meshes = [] if hierarchy is None else list(hierarchy)[: int(level)]
        return [Level.of(Domain.of(mesh)) for mesh in meshes]
    while max(box.divisions) > _COARSEST_DIVISIONS:
        halved = ((n + 1) // 2 if n > _COARSEST_DIVISIONS else n for n in box.divisions)
        box = replace(box, divisions=tuple(halved))
        levels.insert(0, Level(box.vertices, partial(_level, domain, box)))
    return levels


@once_per_mesh
def _level(domain: Domain, shape: Box | Cylinder) -> Domain:
    return _named_as(domain, shape.domain(domain.comm))


def _named_as(domain: Domain, level: Domain) -> Domain:
    set_names(level.mesh, marker_names(domain.mesh))
    return level


def finer_domains(domain: Domain, refinements: int) -> list[Domain]:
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
    # The user gets the finest mesh with the solution, and may have changed it since.
    if not all(level.is_current() for level in _refined(domain, refinements)):
        del domain.kept[_refined, refinements]
    return _refined(domain, refinements)


@once_per_mesh
def _refined(domain: Domain, refinements: int) -> list[Domain]:
    box = find_box(domain)
    if box is None or all_markers(domain.mesh, CELL_LABEL):
        refine = _refined_by_petsc if REFINES_WITH_A_HALO else _refined_on_first_rank
        return [_named_as(domain, Domain.of(mesh)) for mesh in refine(domain, refinements)]
    # Bey's octasection of a Kuhn mesh is the next Kuhn mesh. PETSc's picks other diagonals.
    sizes = [tuple(n * 2**k for n in box.divisions) for k in range(1, refinements + 1)]
    return [_named_as(domain, replace(box, divisions=n).domain(domain.comm)) for n in sizes]


def _refined_on_first_rank(domain: Domain, refinements: int) -> list[fd.MeshGeometry]:
    whole = gather(domain.mesh)

    def refine() -> list[Simplices | None]:
        alone = Domain.of(scatter(whole, MPI.COMM_SELF).mesh)
        return [gather(mesh) for mesh in _refined_by_petsc(alone, refinements)]

    finer = on_first_rank(domain.comm, refine) or [None] * refinements
    return [scatter(arrays, domain.comm).mesh for arrays in finer]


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
            with suppress(AttributeError):  # A MeshHierarchy that failed has not set it.
                delattr(domain.mesh.topological, "__level_info__")
        else:
            set_level(domain.mesh, *membership)
