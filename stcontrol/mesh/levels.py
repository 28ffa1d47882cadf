"""The coarser and the finer meshes that belong to a mesh. Each is built once."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import firedrake as fd
from mpi4py import MPI

from ..backend.hierarchy import coarser_meshes, finer_meshes
from ..backend.labels import CELL_LABEL, all_markers
from ..backend.numbering import owned_cells
from ..backend.phases import phase
from ..backend.versions import REFINES_WITH_A_HALO
from ..errors import InputError
from ..ranks import on_first_rank
from .box import Box, find_box
from .capacity import check_capacity
from .cylinder import Cylinder
from .domain import Domain, once_per_mesh
from .gather import gather
from .markers import marker_names, set_names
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
        return [Level.of(Domain.of(mesh)) for mesh in coarser_meshes(domain.mesh)]
    while max(box.divisions) > _COARSEST_DIVISIONS:
        halved = ((n + 1) // 2 if n > _COARSEST_DIVISIONS else n for n in box.divisions)
        box = replace(box, divisions=tuple(halved))
        levels.insert(0, Level(box.vertices, partial(_level, domain, box)))
    return levels


@once_per_mesh
@phase("meshes")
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
    cells = domain.comm.allreduce(owned_cells(domain.mesh))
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
        refine = finer_meshes if REFINES_WITH_A_HALO else _refined_on_first_rank
        return [_named_as(domain, Domain.of(mesh)) for mesh in refine(domain.mesh, refinements)]
    # Bey's octasection of a Kuhn mesh is the next Kuhn mesh. PETSc's picks other diagonals.
    sizes = [tuple(n * 2**k for n in box.divisions) for k in range(1, refinements + 1)]
    return [_named_as(domain, replace(box, divisions=n).domain(domain.comm)) for n in sizes]


def _refined_on_first_rank(mesh: fd.MeshGeometry, refinements: int) -> list[fd.MeshGeometry]:
    whole = gather(mesh)

    def refine() -> list[Simplices | None]:
        return list(map(gather, finer_meshes(scatter(whole, MPI.COMM_SELF).mesh, refinements)))

    finer = on_first_rank(mesh.comm, refine) or [None] * refinements
    return [scatter(arrays, mesh.comm).mesh for arrays in finer]
