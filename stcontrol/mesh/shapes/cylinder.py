"""Meshes of Ω × (0, T), from a mesh of Ω."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ... import arguments
from ...backend.hierarchy import coarser_meshes
from ...backend.versions import attribute, coordinate_count
from ...errors import InputError
from ...progress import building
from ...ranks import are_same_ranks, checked_comm, large, on_first_rank, together, warn
from ..arrays.simplices import Array, Indices, Simplices, single_slack
from ..broken import levels_of
from ..capacity import check_capacity
from ..domain import Domain, once_per_mesh
from ..files.read import read_simplices
from ..files.soundness import check_cells
from ..markers import with_netgens_names
from ..parallel.gather import gather
from .prisms import prism_mesh

_FEWEST_STEPS = 8


@dataclass(frozen=True, eq=False)
class Section:
    """A mesh of Ω: its arrays on the first rank, and on all its vertices and its longest step."""

    arrays: Simplices | None
    vertices: int
    step: float

    @classmethod
    def of(cls, arrays: Simplices | None, comm: MPI.Comm) -> "Section":
        """Return the section that the first rank holds."""
        sizes = arrays and (len(arrays.points), np.ptp(arrays.points[arrays.cells], axis=1).max())
        return cls(arrays, *comm.bcast(sizes))


@dataclass(frozen=True)
class Cylinder:
    """The last of `sections` at these `times`. The others are coarser meshes of the same Ω."""

    sections: tuple[Section, ...]
    times: tuple[float, ...]

    @property
    def vertices(self) -> int:
        """The number of vertices."""
        return self.sections[-1].vertices * len(self.times)

    def coarser(self) -> "Cylinder | None":
        """Return the cylinder with every other time, on the next coarser mesh of Ω if any."""
        times = self.times
        if len(times) > _FEWEST_STEPS + 1:
            times = (*times[:-1:2], times[-1])
        coarser = Cylinder(self.sections[:-1] or self.sections, times)
        return coarser if coarser.vertices < self.vertices else None

    def domain(self, comm: MPI.Comm) -> Domain:
        """Build the mesh."""
        base = large(comm).bcast(self.sections[-1].arrays)
        domain = Domain.of(prism_mesh(base, self.times, comm))
        domain.remember(self, cylinder_of)
        domain.remember(np.array(self.times), levels_of)
        return domain


@once_per_mesh
def cylinder_of(_: Domain) -> Cylinder | None:
    """Return the Cylinder that has built this mesh, if one has."""
    return None


def cylinder_mesh(
    spatial_mesh: fd.MeshGeometry | str | os.PathLike[str],
    final_time: float,
    steps: int | Sequence[float],
    *,
    facets: str | os.PathLike[str] | None = None,
    name: str | None = None,
    comm: MPI.Comm | None = None,
    progress: bool = True,
) -> fd.MeshGeometry:
    """Return a simplex mesh of Ω × (0, final_time), with the wall and cell markers of Ω's mesh.

    Args:
        spatial_mesh: A Firedrake mesh of simplices, or a file as for `read_mesh`.
        steps: A number of equal steps, or the times from 0 to `final_time`, or the steps' lengths.
        facets: A second file with the wall markers, if `spatial_mesh` is a file.
        name: That of the mesh, in a .med file that holds several.
        comm: The ranks that share the mesh: those of `spatial_mesh`, or for a file COMM_WORLD.
        progress: Whether to announce a large mesh.
    """
    is_file = isinstance(spatial_mesh, str | os.PathLike)
    wanted = checked_comm(fd.COMM_WORLD if comm is None else comm)
    shared: MPI.Comm = getattr(spatial_mesh, "comm", wanted)
    with together(shared) as same:
        same["final_time"] = final_time = arguments.positive("final_time", final_time)
        given = arguments.sequence(steps)
        times = None if given is None else _checked_times(given, final_time)
        count = arguments.integer("steps", steps, minimum=1) if times is None else len(times) - 1
        same["steps"] = count if times is None else times
        if comm is not None and not are_same_ranks(wanted, shared):
            raise InputError("comm: spatial_mesh lies on other ranks. Build it with this comm.")
        if facets is not None and not is_file:
            raise InputError("facets: a second file needs a spatial_mesh that is a file too")
        if name is not None and not is_file:
            raise InputError("name: it needs a spatial_mesh that is a file")
    comm = shared
    if is_file:
        bases = [read_simplices(spatial_mesh, comm, has_time=False, facets=facets, name=name)]
    else:
        bases = _gathered_levels(spatial_mesh)
    cells, corners = comm.bcast(bases[-1] and bases[-1].cells.shape)
    check_capacity(f"steps={count}", cells * corners * count, corners - 1, comm)
    sections = tuple(Section.of(base, comm) for base in bases)
    times = np.linspace(0, final_time, count + 1) if times is None else times
    with building(cells * corners * count, comm, progress):
        return Cylinder(sections, tuple(times.tolist())).domain(comm).mesh


def first_face(whole: Simplices) -> Simplices | None:
    """Return the mesh of Ω at the first time, if that and its markers last as long as Q does."""
    times = whole.points[:, -1]
    duration = np.ptp(times)
    is_first = times <= times.min() + 1e-9 * duration
    number = np.cumsum(is_first, dtype=whole.cells.dtype) - 1

    def feet(rows: Indices) -> tuple[Indices, Indices]:
        """Return which simplices stand on that face with a facet, and those facets."""
        stands = is_first[rows].sum(axis=1) == rows.shape[1] - 1
        corners = rows[stands][is_first[rows[stands]]]
        return stands, number[corners].reshape(-1, rows.shape[1] - 1)

    stands, cells = feet(whole.cells)
    row = np.cumsum(stands) - 1
    walls = {
        m: k[np.ptp(times[k], axis=1) > 1e-9 * duration] for m, k in whole.facet_groups.items()
    }
    base = Simplices(
        whole.points[is_first, :-1],
        cells,
        {m: feet(k)[1] for m, k in walls.items() if len(k)},
        {m: row[k[stands[k]]] for m, k in whole.cell_groups.items()},
        whole.names,
    )
    pairs = [(whole.cells, cells), *((walls[m], k) for m, k in base.facet_groups.items())]
    pairs += [(whole.cells[whole.cell_groups[m]], cells[k]) for m, k in base.cell_groups.items()]
    lasts = (math.isclose(whole.measure(a), duration * base.measure(b)) for a, b in pairs)
    return base if all(lasts) else None


def _checked_times(steps: tuple[object, ...], final_time: float) -> Array:
    numbers = np.array([arguments.real(f"steps[{i}]", step) for i, step in enumerate(steps)])
    times = numbers if len(numbers) and numbers[0] == 0 else np.cumsum([0, *numbers], dtype=float)
    expected = "expected rising times from 0 to final_time, or positive lengths with that sum"
    if abs(times[-1] - final_time) > single_slack(0, final_time):
        raise InputError(f"steps end at {times[-1]:.10g}, not at {final_time:.10g}: {expected}")
    if np.any(is_short := np.diff(times) <= 1e-8 * final_time):
        raise InputError(f"steps do not advance after t = {times[is_short.argmax()]:g}: {expected}")
    return np.append(times[:-1], final_time)


def _gathered_levels(mesh: object) -> list[Simplices | None]:
    """Return the arrays of a mesh of Ω, after those of its coarser levels."""
    if not isinstance(mesh, fd.MeshGeometry):
        found = type(mesh).__name__
        raise InputError(f"spatial_mesh: expected a Firedrake mesh or a path, got {found}")
    cell, element = mesh.ufl_cell(), mesh.coordinates.ufl_element()
    if coordinate_count(mesh) > 3:
        raise InputError("spatial_mesh has four coordinates, and Ω has at most three")
    if (
        mesh.extruded
        or not attribute(cell, "is_simplex")
        or attribute(cell, "topological_dimension") != coordinate_count(mesh)
    ):
        raise InputError("spatial_mesh must fill Ω with intervals, triangles or tetrahedra")
    if element.family() != "Lagrange" or element.degree() != 1:
        raise InputError("spatial_mesh is periodic or curved, and must have plain coordinates")
    levels = *coarser_meshes(mesh), mesh
    bases = list(map(gather, levels))
    if hasattr(levels[0], "netgen_mesh"):
        bases = [base and with_netgens_names(base, levels[0].netgen_mesh) for base in bases]
    for remark in mesh.comm.bcast(on_first_rank(mesh.comm, lambda: _check_base(bases[-1]))):
        warn(mesh.comm, f"spatial_mesh: {remark}", UserWarning)
    return bases


def _check_base(base: Simplices | None) -> list[str]:
    assert base is not None
    remarks: list[str] = []
    try:
        if not np.isfinite(base.points).all():
            raise InputError("it has coordinates that are NaN or infinite")
        check_cells(base, remarks.append)
    except InputError as error:
        raise InputError(f"spatial_mesh: {error}") from None
    return remarks
