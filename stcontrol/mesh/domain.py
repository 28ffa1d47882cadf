"""The space-time domain Q of a mesh: its extent, its two end faces and its wall."""

import math
from collections.abc import Callable, Hashable, Iterable
from functools import cached_property, reduce, wraps
from pathlib import Path
from typing import Any, Literal, TypeVar, cast

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from numpy.typing import NDArray
from ufl.core.expr import Expr

from .. import arguments
from ..backend.broken import nodes_of
from ..backend.labels import all_markers, facets_with
from ..backend.native import Library, has_whole_stars
from ..backend.numbering import (
    Numbers,
    cell_nodes,
    owned_nodes,
    owned_sums,
    summed,
    surface_facets,
    with_halo,
)
from ..backend.plex import FACET_LABEL
from ..backend.tables import forget_markers, forget_orientations, wait_for_the_halo
from ..backend.versions import attribute, check_scalars, coordinate_count, finished, interpolate
from ..backend.world import hold_world, prepare_compiling
from ..errors import InputError
from ..ranks import warn
from .arrays.simplices import Array, single_slack
from .calculus import split_coordinates
from .snapshot import Snapshot
from .vertex_values import evaluator

Face = Literal["start", "end", "wall"]
END_FACES: tuple[Face, Face] = "start", "end"
_Function = TypeVar("_Function", bound=Callable[..., Any])


def once_per_mesh(function: _Function) -> _Function:
    """Keep the results of a function of a Domain and hashable arguments, as long as the Domain."""

    @wraps(function)
    def kept(domain: "Domain", *arguments: Hashable) -> object:
        if (kept, *arguments) not in domain._kept:
            domain.remember(function(domain, *arguments), kept, *arguments)
        return domain._kept[(kept, *arguments)]

    return cast(_Function, kept)


class Domain:
    """A checked simplex mesh of Q, whose last coordinate is time.

    The end faces are found from the geometry, and times within `slack` of an end count as that end.
    So do those that a user gives within `leeway`, since they or the mesh may have single precision.
    `faces` has the UFL conditions that sort the exterior facets by the two times `ends`, and
    `markers` their markers on all ranks. `owned` counts this rank's vertices.
    """

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        self.mesh = mesh
        self.comm = mesh.comm
        hold_world(self.comm)
        prepare_compiling(self.comm, mesh)
        self.x, self.t = split_coordinates(mesh)
        self.dimension = len(self.x)
        self.p1 = fd.FunctionSpace(mesh, "P", 1)
        self.owned = owned_nodes(self.p1)
        self._kept: dict[tuple[Hashable, ...], Any] = {}

        self.snapshot, self.markers = Snapshot(mesh), all_markers(mesh, FACET_LABEL)
        forget_markers(mesh, self.markers)
        if not has_whole_stars(mesh):
            self._check_distribution()

        points = self.snapshot.points
        if self.anywhere(~np.isfinite(points)):
            raise InputError("mesh has coordinates that are NaN or infinite")
        self.lower = np.min(self.comm.allgather(points.min(axis=0, initial=np.inf)), axis=0)
        self.upper = np.max(self.comm.allgather(points.max(axis=0, initial=-np.inf)), axis=0)
        self.lengths = self.upper - self.lower

        first, last = self.lower[-1], self.upper[-1]
        self.slack = slack = 1e-9 * (last - first) + 8 * np.spacing(max(abs(first), abs(last)))
        self.leeway = slack + single_slack(first, last)
        self.ends = after, before = first + slack, last - slack
        start, end = ufl.lt(self.t, fd.Constant(after)), ufl.gt(self.t, fd.Constant(before))
        self.faces = {"start": start, "end": end, "wall": ufl.Not(ufl.Or(start, end))}
        self.p1.dim()  # This communicates once, and printing a Solution may not.

    @classmethod
    def of(cls, mesh: fd.MeshGeometry) -> "Domain":
        """Return the mesh's one Domain, with all that it has kept, or a new one if it changed."""
        check_scalars()
        _check_cells(mesh)
        # The mesh holds it, so that both are freed together.
        domain: Domain | None = vars(mesh).get("stcontrol_domain")
        if domain is None or not domain.is_current():
            domain = mesh.stcontrol_domain = cls(mesh)
        return domain

    @property
    def unbroken(self) -> "Domain":
        """The Domain with one node at each vertex, which is this one unless it is `Broken`."""
        return self

    @property
    def edges(self) -> Numbers | None:
        """The nodes to which a `Broken` mesh lumps each cell."""
        return None

    @property
    def twins(self) -> Numbers | None:
        """The two nodes of each owned vertex of a `Broken` mesh."""
        return None

    def at_nodes(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return at the owned nodes what has these values at the owned vertices of `unbroken`."""
        return values

    def remember(self, result: object, function: Callable[..., Any], *arguments: Hashable) -> None:
        """Take what a function that runs `once_per_mesh` would find, from one who knows it."""
        self._kept[(function, *arguments)] = result

    def remembered(self, function: Callable[..., Any]) -> list[Any]:
        """Return all that such a function has found so far."""
        return [result for key, result in self._kept.items() if key[0] is function]

    def forget(self, thing: object) -> None:
        """Drop each result that is this very thing, or was found for it."""
        kept = self._kept.items()
        self._kept = {k: v for k, v in kept if not any(item is thing for item in (v, *k))}

    def is_current(self) -> bool:
        """Return whether the mesh's coordinates and markers are those that this Domain saw."""
        return self.snapshot.shows(self.mesh)

    @cached_property
    def dg0(self) -> fd.FunctionSpace:
        """The space of the functions that are constant on each cell."""
        space = fd.FunctionSpace(self.mesh, "DG", 0)
        forget_orientations(self.mesh)
        return space

    @cached_property
    def trace(self) -> fd.FunctionSpace:
        """The space of the functions that are constant on each facet. Node i lacks corner i."""
        return fd.FunctionSpace(self.mesh, "HDiv Trace", 0)

    @cached_property
    def volume(self) -> float:
        """The measure of Q."""
        return float(self.comm.allreduce(self.cell_volumes().sum()))

    @once_per_mesh
    def cell_volumes(self) -> Array:
        """Return the measure of each owned cell."""
        if self.is_straight():
            volumes = np.abs(determinants := self._determinants(), out=determinants)
            volumes /= math.factorial(self.dimension + 1)
            return volumes
        scale = abs(ufl.JacobianDeterminant(self.mesh)) / math.factorial(self.dimension + 1)
        return np.asarray(fd.assemble(interpolate(scale, self.dg0)).dat.data_ro)

    def anywhere(self, flags: NDArray[np.bool_] | bool) -> bool:
        """Return whether a flag is set on some rank. All ranks get the same answer."""
        return bool(self.comm.allreduce(bool(np.any(flags)), op=MPI.LOR))

    @once_per_mesh
    def vertices(self) -> Array:
        """Return the coordinates of this rank's P1 nodes, followed by those of its halo."""
        points = self.mesh.coordinates
        if not self.has_plain_coordinates():
            space = fd.VectorFunctionSpace(self.mesh, "P", 1)
            points = fd.Function(space).interpolate(fd.SpatialCoordinate(self.mesh))
        return np.array(points.dat.data_ro_with_halos)

    def owned_vertices(self) -> Array:
        """Return the coordinates of this rank's own P1 nodes."""
        return self.vertices()[: self.owned]

    def geometry(self, *, halo: bool = False) -> tuple[Array, NDArray[np.integer]]:
        """Return points, and the corners of each cell. A periodic mesh is cut open."""
        coordinates = self.mesh.coordinates
        if not self.is_straight():
            return self.vertices(), cell_nodes(self.p1, with_halo=halo)
        return coordinates.dat.data_ro_with_halos, cell_nodes(coordinates, with_halo=halo)

    def at_vertices(self, value: Expr) -> Array:
        """Return the value at each owned vertex. Where it jumps, that is its mean there."""
        if arguments.is_constant(value) and not value.ufl_shape:
            return np.full(self.owned, arguments.number(value))
        return evaluator(self, value)()

    def finite(self, name: str, nodal: Array) -> Array:
        """Return the P1 values `nodal`, or raise on all ranks with a place where one is NaN."""
        if place := self.place(~np.isfinite(nodal)):
            raise InputError(
                f"{name} evaluates to NaN or infinity near {place}. "
                "Look for a root or logarithm of a negative number, or a division by zero."
            )
        return nodal

    def place(self, flags: NDArray[np.bool_], points: Array | None = None) -> str:
        """Name one of the flagged points, by default vertices, on all ranks. It may be none."""
        if not self.anywhere(flags):
            return ""
        points = self.vertices()[: len(flags)] if points is None else points
        *x, t = self.comm.allreduce(points[flags][:1].tolist())[0]
        return f"x = ({', '.join(f'{c:g}' for c in x)}), t = {t:g}"

    @property
    def nudge(self) -> Array:
        """A tiny step, so that round-off never decides on which side of a jump a centre lies."""
        return np.asarray(1e-10 * np.sqrt([2, 3, 7, 13])[: len(self.lengths)] * self.lengths)

    def centres(self) -> Array:
        """Return the nudged centre of each owned cell."""
        return np.column_stack(list(map(self.cell_means, self.owned_vertices().T))) + self.nudge

    def scattered(self, points: Array) -> Array:
        """Return numbers from 0 to 1 that look random, and are the same on any number of ranks."""
        waves = np.sqrt([9001, 20011, 50021, 90001])[: len(self.lengths)] / self.lengths
        return np.asarray((1 + np.cos((points - self.lower) @ waves)) / 2)

    def space(self, shape: tuple[int, ...], *, is_cellwise: bool) -> fd.FunctionSpace:
        """Return P1 or DG0, with values of this shape."""
        scalar = self.dg0 if is_cellwise else self.p1
        if not shape:
            return scalar
        space = fd.TensorFunctionSpace(self.mesh, scalar.ufl_element(), shape=shape)
        return nodes.space(space) if (nodes := nodes_of(scalar)) else space

    def largest(self, array: Array) -> float:
        """Return the largest modulus over all ranks, or NaN if there is one."""
        return float(np.max(self.comm.allgather(np.abs(array).max(initial=0))))

    def cell_means(self, nodal: Array, nodes: Numbers | None = None) -> Array:
        """Return the mean of a P1 function over each owned cell, or over some `nodes` of each."""
        return self._by_cell("means", nodal, nodes)

    def cell_squares(self, nodal: Array) -> Array:
        """Return the integral over each owned cell of the square of that function."""
        squares = self._by_cell("mean_squares", nodal)
        squares *= self.cell_volumes()
        return squares

    def cell_rates(self, nodal: Array) -> Array:
        """Return ∂t of that function on each owned cell, by Cramer's rule."""
        return self._determinants(nodal) / self._determinants()

    def cell_load(self, values: float | Array, nodes: Numbers | None = None) -> Array:
        """Return ∫ f v for each owned vertex's hat v, where f has these values on the cells.

        That shares each cell's integral among its corners, or else among some `nodes` of it.
        """
        cells, sums = (
            cell_nodes(self.p1) if nodes is None else nodes,
            np.zeros(len(self.vertices())),
        )
        amounts = values * self.cell_volumes()
        self._cellwise(cells.shape[1]).call("shares", len(cells), cells, amounts, sums)
        return owned_sums(self.p1, sums)

    @once_per_mesh
    def facets(self, face: Face | None, marker: int | None = None) -> tuple[int, NDArray[np.bool_]]:
        """Return how many exterior facets lie on a face, and which owned vertices they touch."""
        chosen = self.surface(face, marker)
        nodes = self.on_surface(self.p1)[chosen].reshape(-1, 1)
        return self.comm.allreduce(int(chosen.sum())), summed(self.p1, nodes, 1.0) > 0

    def surface(self, face: Face | None, marker: int | None = None) -> NDArray[np.bool_]:
        """Return which of the owned exterior facets lie on a face, and have this marker."""
        start, end = self._on_the_end_faces
        chosen = {"start": start, "end": end, "wall": ~(start | end), None: start | True}[face]
        if marker is not None:
            chosen = chosen & np.isin(surface_facets(self.mesh)[0], facets_with(self.mesh, marker))
        return np.array(chosen)

    def on_surface(self, space: Any, *, opposite: bool = False) -> NDArray[np.integer]:
        """Return the nodes of a P1 space on each owned exterior facet, or the node `opposite`.

        That is the facet's own in the space `trace`.
        """
        _, cells, has_corner = surface_facets(self.mesh)
        nodes = cell_nodes(space, with_halo=True)[cells]
        return nodes[~has_corner] if opposite else nodes[has_corner].reshape(-1, self.dimension + 1)

    def surface_corners(self, chosen: Any = slice(None)) -> Array:
        """Return the coordinates of the corners of each owned exterior facet, or of some."""
        return np.asarray(self.geometry()[0].take(self._surface_nodes()[chosen], axis=0))

    @once_per_mesh
    def wall_measures(self) -> Array:
        """Return the measure in ∂Ω and time of each owned exterior facet, taken as straight."""
        measures = np.zeros(len(is_wall := self.surface("wall")))
        corners = self.surface_corners(is_wall)
        edges = corners[:, 1:] - corners[:, :1]
        minors = [np.linalg.det(np.delete(edges, axis, axis=2)) for axis in range(self.dimension)]
        measures[is_wall] = np.linalg.norm(minors, axis=0) / math.factorial(self.dimension)
        return measures

    def wall_facets(self) -> tuple[Array, NDArray[np.integer], NDArray[np.integer]]:
        """Return points, the corners of the wall's owned facets, and their nodes in `trace`."""
        corners = self.surface_corners(is_wall := self.surface("wall"))
        numbers = np.arange(corners[..., 0].size).reshape(corners.shape[:2])
        nodes = self.on_surface(self.trace, opposite=True)[is_wall]
        return corners.reshape(-1, corners.shape[-1]), numbers, nodes

    @once_per_mesh
    def check_geometry(self) -> None:
        """Raise unless every cell has a volume and Q has a flat face at each end."""
        if self.anywhere(self.cell_volumes() <= 1e-20 * self.lengths.prod()):
            raise InputError("mesh has cells of zero volume")
        times = self.lower[-1], self.upper[-1]
        for face, name, time in zip(END_FACES, ("first", "last"), times, strict=True):
            if not self.facets(face)[0]:
                raise InputError(
                    f"mesh has no flat face at its {name} time, t = {time:g}. "
                    "Time must be its last coordinate, and not periodic."
                )

    def cell_extents(self, axes: Iterable[int] | None = None) -> Array:
        """Return the extent of each owned cell along these axes, by default all."""
        coordinates, columns = self.mesh.coordinates, []
        for axis in range(self.dimension + 1) if axes is None else axes:
            along = np.array(coordinates.dat.data_ro_with_halos[:, axis])
            corners = [along[nodes] for nodes in cell_nodes(coordinates).T]
            columns.append(reduce(np.maximum, corners) - reduce(np.minimum, corners))
        return np.column_stack(columns)

    @once_per_mesh
    def longest_time_step(self) -> float:
        """Return the largest extent of a cell in time."""
        return self.largest(self.cell_extents([-1]))

    @once_per_mesh
    def longest_space_step(self) -> float:
        """Return the largest extent of a cell along an axis of Ω."""
        return self.largest(self.cell_extents(range(self.dimension)))

    @once_per_mesh
    def has_upright_walls(self) -> bool:
        """Return whether no part of the wall moves."""
        corners = self.surface_corners()[self.surface("wall"), :, :-1] / self.lengths[:-1]
        edges = corners[:, 1:] - corners[:, :1]
        sizes = np.abs(edges).max(axis=(1, 2), initial=0) ** (self.dimension - 1)
        return not self.anywhere(np.abs(np.linalg.det(edges)) > 1e-10 * sizes)

    def is_straight(self) -> bool:
        """Return whether no cell is curved."""
        return bool(self.mesh.coordinates.ufl_element().degree() == 1)

    def has_plain_coordinates(self) -> bool:
        """Return whether the cells are straight and the mesh is not periodic."""
        element = self.mesh.coordinates.ufl_element()
        return bool(element.family() == "Lagrange" and element.degree() == 1)

    @cached_property
    def _on_the_end_faces(self) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        times = self.geometry()[0][:, -1][self._surface_nodes()].mean(axis=1)
        return times < self.ends[0], times > self.ends[1]

    def _surface_nodes(self) -> NDArray[np.integer]:
        return self.on_surface(self.mesh.coordinates if self.is_straight() else self.p1)

    @once_per_mesh
    def _cellwise(self, corners: int) -> Library:
        return Library(Path(__file__).with_name("cellwise.c"), self.comm, CORNERS=corners)

    def _by_cell(self, rule: str, nodal: Array, nodes: Numbers | None = None) -> Array:
        values = with_halo(self.p1, np.asarray(nodal, dtype=float))
        cells = cell_nodes(self.p1) if nodes is None else nodes
        result = np.empty(len(cells))
        self._cellwise(cells.shape[1]).call(rule, len(cells), cells, values, result)
        return result

    def _determinants(self, nodal: Array | None = None) -> Array:
        """Return that of each owned cell's edges, or that with a P1 function for the time."""
        points, corners = self.geometry()
        last = corners, np.array(points[:, -1])
        if nodal is not None:
            last = cell_nodes(self.p1), with_halo(self.p1, nodal)
        result = np.empty(len(corners))
        self._cellwise(corners.shape[1]).call(
            "determinants", len(corners), *last, corners, points, result
        )
        return result

    def _check_distribution(self) -> None:
        """Make up for the faults of a mesh that CheckpointFile has loaded from an early file."""
        cells, is_reached = cell_nodes(self.p1), np.zeros(self.mesh.num_vertices(), dtype=bool)
        is_reached[cells] = True
        has_orphans = self.anywhere(~is_reached[: self.owned])
        is_hasty = self.anywhere(wait_for_the_halo(self.mesh, cells, self.owned))
        if has_orphans or is_hasty:
            warn(
                self.comm,
                "The mesh is shared among the MPI ranks in a way that misleads Firedrake, as in "
                "files that stcontrol 0.1.0 saved. stcontrol makes up for it, but what you "
                "compute on this mesh yourself may be wrong. Use stc.load, or "
                "load_mesh(reorder=True).",
            )


def _check_cells(mesh: object) -> None:
    if not isinstance(mesh, fd.MeshGeometry):
        raise InputError(
            f"mesh: expected a Firedrake mesh such as box_mesh(16), got {type(mesh).__name__}"
        )
    use = "Use triangles for d = 1 and tetrahedra for d = 2, or box_mesh or cylinder_mesh."
    cell, axes = finished(mesh).ufl_cell(), coordinate_count(mesh)
    if mesh.extruded:
        raise InputError(f"mesh is extruded, and stcontrol needs simplices. {use}")
    name = attribute(cell, "cellname")
    if not attribute(cell, "is_simplex"):
        kind = "hexahedral" if name == "hexahedron" else name
        raise InputError(f"mesh has {kind} cells, and stcontrol needs simplices. {use}")
    if axes < 2 or attribute(cell, "topological_dimension") != axes:
        raise InputError(
            f"mesh has {name} cells in {axes} dimension(s), "
            f"which do not fill a domain in space and time. {use}"
        )
