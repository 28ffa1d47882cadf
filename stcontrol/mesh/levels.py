"""The coarser and the finer meshes that belong to a mesh. Each is built once."""

import gc
import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..backend.hierarchy import coarser_meshes, finer_meshes
from ..backend.labels import all_markers
from ..backend.numbering import owned_cells
from ..backend.petsc_c import give_back_memory
from ..backend.phases import phase
from ..backend.plex import CELL_LABEL
from ..backend.versions import REFINES_WITH_A_HALO
from ..errors import InputError
from ..ranks import on_first_rank
from .arrays.simplices import Array, Simplices
from .capacity import check_capacity
from .domain import Domain, once_per_mesh
from .markers import marker_names, set_names
from .parallel.gather import gather
from .parallel.scatter import scatter
from .refinement.subdivision import subdivided
from .refinement.thinning import FEWEST_VERTICES, thinned, thinned_section
from .shapes.box import Box, box_of, find_box
from .shapes.cylinder import Cylinder, Section, cylinder_of, first_face
from .slabs import step_ends

_COARSEST_DIVISIONS = 8
_THINNER = 3  # Thinning divides the vertices by at least about this.
_FEWEST_IN_SPACE = {2: 300, 3: 1000}  # By d. With a fifth of so many vertices Ω has lost its shape.
_LARGE_VERTICES = 200_000
_WORTH_A_LEVEL = 0.6  # The most cells of a level, as a share of those of the next.

Steps = tuple[float, float]
"""A step in space and one in time."""


@dataclass(frozen=True)
class Level:
    """A mesh that need not exist until `domain` is called."""

    vertices: int
    domain: Callable[[], Domain]

    @classmethod
    def of(cls, domain: Domain) -> "Level":
        """Return the level of a mesh that exists."""
        return cls(domain.p1.dim(), lambda: domain)


def coarser_levels(
    domain: Domain,
    longest: Steps = (math.inf, math.inf),
    fewest: float = 0,
    keeps_levels: bool = False,
) -> list[Level]:
    """Return coarser meshes of the same domain, coarsest first. There may be none.

    Their steps grow no further than to `longest`. Below those that come with the mesh, it is
    thinned out as long as that may leave over `fewest` vertices. Of a cylinder that `keeps_levels`
    of time only the mesh of Ω is thinned out. So it is for d = 3, since no rank may hold that Q.
    """
    keeps_levels |= domain.dimension == 3
    levels = _own_levels(domain, longest, keeps_levels)
    while find_box(domain) is None and not (keeps_levels and cylinder_of(domain)):
        last = levels[0] if levels else Level.of(domain)
        if last.vertices <= max(FEWEST_VERTICES, _THINNER * fewest):
            break
        if not levels_within([last.domain()], (longest[0] / 2, longest[1] / 2)):
            break
        if (level := thinned(last.domain())) is None or not levels_within([level], longest):
            break
        levels.insert(0, Level.of(level))
    return levels


def _own_levels(domain: Domain, longest: Steps, thins_sections: bool) -> list[Level]:
    box = find_box(domain)
    levels: list[Level] = []
    if not all(longest):
        return levels
    if box is None and (cylinder := (_with_sections if thins_sections else cylinder_of)(domain)):
        *coarser, own = cylinder.sections
        cylinder = replace(cylinder, sections=(*(k for k in coarser if k.step <= longest[0]), own))
        while cylinder := cylinder and cylinder.coarser():
            if np.diff(cylinder.times).max() > longest[1]:
                break
            levels.insert(0, Level(cylinder.vertices, partial(_level, domain, cylinder)))
        return levels
    if box is None:
        return levels_within(map(Domain.of, coarser_meshes(domain.mesh)), longest)
    needed = np.ceil(domain.lengths / np.repeat(longest, [domain.dimension, 1]) - 1e-9)
    while True:
        wanted = [(n + 1) // 2 if n > _COARSEST_DIVISIONS else n for n in box.divisions]
        divisions = np.clip(needed, wanted, box.divisions).astype(int).tolist()
        if math.prod(divisions) > _WORTH_A_LEVEL * math.prod(box.divisions):
            return levels
        box = replace(box, divisions=tuple(divisions))
        levels.insert(0, Level(box.vertices, partial(_level, domain, box)))


@once_per_mesh
@phase("meshes")
def _with_sections(domain: Domain) -> Cylinder | None:
    """Return the mesh's Cylinder, with its coarsest mesh of Ω thinned out."""
    cylinder, comm = cylinder_of(domain), domain.comm
    while cylinder and cylinder.sections[0].vertices > _FEWEST_IN_SPACE.get(
        domain.dimension, math.inf
    ):
        thinner = _of_the_arrays(thinned_section, cylinder.sections[0].arrays, comm)
        if comm.bcast(thinner is None):
            break
        cylinder = replace(cylinder, sections=(Section.of(thinner, comm), *cylinder.sections))
    return cylinder


def first_slab(domain: Domain) -> tuple[Domain, Array] | None:
    """Return a mesh of that alone, and the levels of time, if we have built Q with equal steps."""
    shape: Box | Cylinder
    if cylinder := cylinder_of(domain):
        levels = np.array(cylinder.times)
        shape = Cylinder(cylinder.sections[-1:], cylinder.times[:2])
    elif box := box_of(domain):
        levels = np.linspace(box.lower[-1], box.upper[-1], box.divisions[-1] + 1)
        shape = Box(box.lower, (*box.upper[:-1], levels[1]), (*box.divisions[:-1], 1))
    else:
        return None
    is_even = len(levels) > 2 and np.ptp(np.diff(levels)) <= 1e-12 * levels[-1]
    return (_level(domain, shape), levels) if is_even else None


def levels_within(domains: Iterable[Domain], longest: Steps) -> list[Level]:
    """Return the levels of those meshes whose steps are at most `longest`."""
    return [
        Level.of(k)
        for k in domains
        if k.longest_space_step() <= longest[0] and k.longest_time_step() <= longest[1]
    ]


def forget_large_levels(domain: Domain) -> None:
    """Free the coarser meshes whose memory matters more than the time to build them again."""
    levels = domain.remembered(_level)
    large = [level for level in levels if level.p1.dim() * vertex_weight(level) > _LARGE_VERTICES]
    if large:
        for holder, level in itertools.product([domain, *levels], large):
            holder.forget(level)
        del levels, large, holder, level
        gc.collect()  # Firedrake's meshes are in cycles.
        PETSc.garbage_cleanup(domain.comm)
        give_back_memory()


def vertex_weight(domain: Domain) -> int:
    """Return for how many a vertex counts. One for d = 3 has four times the cells of d = 2."""
    return 4 if domain.dimension == 3 else 1


@once_per_mesh
@phase("meshes")
def _level(domain: Domain, shape: Box | Cylinder) -> Domain:
    level = _named_as(domain, shape.domain(domain.comm))
    if isinstance(shape, Box) and all_markers(domain.mesh, CELL_LABEL):
        level.remember(domain, marked)
    return level


@once_per_mesh
def marked(_: Domain) -> Domain | None:
    """Return the mesh whose cell markers hold here, for a level of a box, which has none."""
    return None


def _named_as(domain: Domain, level: Domain) -> Domain:
    set_names(level.mesh, marker_names(domain.mesh))
    return level


@once_per_mesh
def with_shorter_steps(domain: Domain, factor: int) -> Domain | None:
    """Return the cylinder over the first face, with so many times the steps in time.

    There is none if the wall or a marker moves, or if that face does not stand for the mesh.
    The first rank may hold all of it, so it is for small meshes.
    """
    if not (domain.has_plain_coordinates() and domain.has_upright_walls()):
        return None
    if cylinder := cylinder_of(domain):
        section, ends = cylinder.sections[-1], np.array(cylinder.times)
    else:
        whole, ends = gather(domain.mesh), step_ends(domain)
        base = on_first_rank(domain.comm, lambda: whole and first_face(whole))
        if domain.comm.bcast(base is None):
            return None
        section = Section.of(base, domain.comm)
    if not 0.5 < section.vertices * len(ends) / domain.p1.dim() < 2:
        return None
    return Cylinder((section,), _divided(ends, factor)).domain(domain.comm)


def _divided(ends: Any, factor: int) -> tuple[float, ...]:
    shares = np.arange(factor * (len(ends) - 1) + 1) / factor
    return tuple(np.interp(shares, range(len(ends)), ends).tolist())


def finer_domains(domain: Domain, refinements: int, components: int = 1) -> list[Domain]:
    """Return the mesh refined once, twice, and so on up to `refinements` times."""
    if not refinements:
        return []
    argument = f"refinements={refinements}"
    if not domain.has_plain_coordinates():
        raise InputError(f"{argument}: a periodic or curved mesh cannot be refined")
    cells = domain.comm.allreduce(owned_cells(domain.mesh))
    for _ in range(refinements):
        cells *= 2 ** (domain.dimension + 1)
        check_capacity(argument, cells, domain.dimension, domain.comm, components)
    # The user gets the finest mesh with the solution, and may have changed it since.
    if not all(level.is_current() for level in _refined(domain, refinements)):
        domain.forget(_refined(domain, refinements))
    return _refined(domain, refinements)


@once_per_mesh
def _refined(domain: Domain, refinements: int) -> list[Domain]:
    box = find_box(domain)
    if box is None or all_markers(domain.mesh, CELL_LABEL):
        if domain.dimension == 3:
            return list(itertools.accumulate(range(refinements), _subdivided, initial=domain))[1:]
        refine = finer_meshes if REFINES_WITH_A_HALO else _refined_on_first_rank
        return [_named_as(domain, Domain.of(mesh)) for mesh in refine(domain.mesh, refinements)]
    # Bey's octasection of a Kuhn mesh is the next Kuhn mesh. PETSc's picks other diagonals.
    sizes = [tuple(n * 2**k for n in box.divisions) for k in range(1, refinements + 1)]
    return [_named_as(domain, replace(box, divisions=n).domain(domain.comm)) for n in sizes]


def _subdivided(domain: Domain, _: object) -> Domain:
    """PETSc cannot refine pentatopes. Of a cylinder only Ω's mesh is cut on the first rank."""
    cylinder, comm = cylinder_of(domain), domain.comm
    arrays = cylinder.sections[-1].arrays if cylinder else gather(domain.mesh)
    finer = _of_the_arrays(subdivided, arrays, comm)
    if cylinder is None:
        return Domain.of(scatter(finer, comm).mesh)
    sections = *cylinder.sections, Section.of(finer, comm)
    return Cylinder(sections, _divided(cylinder.times, 2)).domain(comm)


def _of_the_arrays(
    work: Callable[[Simplices], Simplices | None], arrays: Simplices | None, comm: MPI.Comm
) -> Simplices | None:
    return on_first_rank(comm, lambda: arrays and work(arrays))


def _refined_on_first_rank(mesh: fd.MeshGeometry, refinements: int) -> list[fd.MeshGeometry]:
    whole = gather(mesh)

    def refine() -> list[Simplices | None]:
        return list(map(gather, finer_meshes(scatter(whole, MPI.COMM_SELF).mesh, refinements)))

    finer = on_first_rank(mesh.comm, refine) or [None] * refinements
    return [scatter(arrays, mesh.comm).mesh for arrays in finer]
