"""The space-time domain Q of a mesh: its extent, its two end faces and its wall."""

import math
from collections.abc import Callable, Hashable
from functools import cached_property, reduce, wraps
from typing import Any, TypeVar, cast

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from numpy.typing import NDArray
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import has_type
from ufl.core.expr import Expr

from ..backend.tables import forget_markers, forget_orientations, wait_for_the_halo
from ..backend.versions import attribute, check_scalars, coordinate_count, finished, interpolate
from ..errors import InputError
from ..problem.data import split_coordinates
from ..ranks import warn
from .labels import FACET_LABEL, all_markers
from .snapshot import Snapshot

NO_FOUR_DIMENSIONS = "d = 3 needs simplices in four dimensions, which Firedrake does not have"

_Function = TypeVar("_Function", bound=Callable[..., Any])


def once_per_mesh(function: _Function) -> _Function:
    """Keep the results of a function of a Domain and hashable arguments, as long as the Domain."""

    @wraps(function)
    def kept(domain: "Domain", *arguments: Hashable) -> object:
        key = (kept, *arguments)
        if key not in domain.kept:
            domain.kept[key] = function(domain, *arguments)
        return domain.kept[key]

    return cast(_Function, kept)


class Domain:
    """A checked simplex mesh of Q, whose last coordinate is time.

    The end faces are found from the geometry, so the mesh needs no markers. `at_start`, `at_end`
    and `on_wall` are UFL conditions that sort the exterior facets. Times within `slack` of an end
    count as that end. `markers` are those of the facets, from all ranks. `kept` holds what was
    worked out `once_per_mesh`.
    """

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        self.mesh = mesh
        self.comm = mesh.comm
        self.x, self.t = split_coordinates(mesh)
        self.dimension = len(self.x)
        self.p1 = fd.FunctionSpace(mesh, "P", 1)
        self.kept: dict[Hashable, Any] = {}

        self.snapshot, self.markers = Snapshot(mesh), all_markers(mesh, FACET_LABEL)
        forget_markers(mesh, self.markers)
        self._can_interpolate = self.comm.size == 1 or self._check_distribution()

        points = self.snapshot.points
        if self.anywhere(~np.isfinite(points)):
            raise InputError("mesh has coordinates that are NaN or infinite")
        self.lower = np.min(self.comm.allgather(points.min(axis=0, initial=np.inf)), axis=0)
        self.upper = np.max(self.comm.allgather(points.max(axis=0, initial=-np.inf)), axis=0)
        self.lengths = self.upper - self.lower

        first, last = self.lower[-1], self.upper[-1]
        self.slack = slack = 1e-9 * (last - first) + 8 * np.spacing(max(abs(first), abs(last)))
        self.at_start = ufl.lt(self.t, fd.Constant(first + slack))
        self.at_end = ufl.gt(self.t, fd.Constant(last - slack))
        self.on_wall = ufl.Not(ufl.Or(self.at_start, self.at_end))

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

    def is_current(self) -> bool:
        """Return whether the mesh's coordinates and markers are those that this Domain saw."""
        return self.snapshot.shows(self.mesh)

    @cached_property
    def dg0(self) -> fd.FunctionSpace:
        """The space of the control."""
        space = fd.FunctionSpace(self.mesh, "DG", 0)
        forget_orientations(self.mesh)
        return space

    @cached_property
    def volume(self) -> float:
        """The measure of Q."""
        return float(self.comm.allreduce(self.cell_volumes().sum()))

    @once_per_mesh
    def cell_volumes(self) -> NDArray[np.float64]:
        """Return the measure of each owned cell, in the order of the control's values."""
        scale = abs(ufl.JacobianDeterminant(self.mesh)) / math.factorial(self.dimension + 1)
        return np.asarray(fd.assemble(interpolate(scale, self.dg0)).dat.data_ro)

    def anywhere(self, flags: NDArray[np.bool_] | bool) -> bool:
        """Return whether a flag is set on some rank. All ranks get the same answer."""
        return bool(self.comm.allreduce(bool(np.any(flags)), op=MPI.LOR))

    @once_per_mesh
    def vertices(self) -> NDArray[np.float64]:
        """Return the coordinates of this rank's P1 nodes, followed by those of its halo."""
        points = self.mesh.coordinates
        if not self.has_plain_coordinates():
            space = fd.VectorFunctionSpace(self.mesh, "P", 1)
            points = fd.Function(space).interpolate(fd.SpatialCoordinate(self.mesh))
        return np.array(points.dat.data_ro_with_halos)

    def at_vertices(self, value: Expr) -> NDArray[np.float64]:
        """Return the value at each owned vertex. Where it jumps, that is its mean there."""
        functions = extract_coefficients(value)
        is_continuous = all(function.ufl_element() in ufl.H1 for function in functions)
        if functions and has_type(expand_derivatives(value), ufl.classes.Grad):
            is_continuous = False
        if is_continuous and self._can_interpolate:
            return np.array(fd.Function(self.p1).interpolate(value).dat.data_ro)
        # Interpolation would take the value of whichever cell comes last.
        v, dx = fd.TestFunction(self.p1), fd.dx(domain=self.mesh, degree=1, scheme="KMV")
        sums, masses = (
            fd.assemble(k * v * dx).dat.data_ro for k in (value + fd.Constant(0), fd.Constant(1))
        )
        return np.asarray(sums / masses)

    def finite(self, name: str, nodal: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the P1 values `nodal`, or raise on all ranks with a place where one is NaN."""
        if place := self.place(~np.isfinite(nodal)):
            raise InputError(
                f"{name} evaluates to NaN or infinity near {place}. "
                "Look for a root or logarithm of a negative number, or a division by zero."
            )
        return nodal

    def place(self, flags: NDArray[np.bool_], points: NDArray[np.float64] | None = None) -> str:
        """Name one of the flagged points, by default vertices, on all ranks. It may be none."""
        if not self.anywhere(flags):
            return ""
        points = self.vertices()[: len(flags)] if points is None else points
        *x, t = self.comm.allreduce(points[flags][:1].tolist())[0]
        return f"x = ({', '.join(f'{c:g}' for c in x)}), t = {t:g}"

    def cell_place(self, flags: NDArray[np.bool_] | bool) -> str:
        """Name the centre of one of the flagged cells, on all ranks. It may be none."""
        if not self.anywhere(flags):
            return ""
        return self.place(np.broadcast_to(flags, self.dg0.node_set.size), self.centres())

    @property
    def nudge(self) -> NDArray[np.float64]:
        """A tiny step, so that round-off never decides on which side of a jump a centre lies."""
        return np.asarray(1e-10 * np.sqrt([2, 3, 7])[: len(self.lengths)] * self.lengths)

    def centres(self) -> NDArray[np.float64]:
        """Return the nudged centre of each owned cell, in the order of the control's values."""
        owned = self.vertices()[: self.p1.node_set.size]
        return np.asarray(np.column_stack(list(map(self.cell_means, owned.T))) + self.nudge)

    def space(self, shape: tuple[int, ...], *, is_cellwise: bool) -> fd.FunctionSpace:
        """Return P1 or DG0, with values of this shape."""
        scalar = self.dg0 if is_cellwise else self.p1
        if not shape:
            return scalar
        return fd.TensorFunctionSpace(self.mesh, scalar.ufl_element(), shape=shape)

    def largest(self, array: NDArray[np.float64]) -> float:
        """Return the largest modulus over all ranks, or NaN if there is one."""
        return float(np.max(self.comm.allgather(np.abs(array).max(initial=0))))

    def cell_means(self, nodal: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the mean over each owned cell of the P1 function with these owned values."""
        function = fd.Function(self.p1)
        function.dat.data[:] = nodal
        return np.array(fd.Function(self.dg0).interpolate(function).dat.data_ro)

    @once_per_mesh
    def facets(self, where: Expr, marker: int | None = None) -> tuple[int, NDArray[np.bool_]]:
        """Return how many exterior facets lie `where`, and which owned vertices they touch."""
        ds = fd.ds("everywhere" if marker is None else marker, domain=self.mesh, degree=1)
        # Each facet shares out the weight 1 among its two or three vertices.
        weight = ufl.conditional(where, 1 / fd.FacetArea(self.mesh), 0)
        shares = fd.assemble(weight * fd.TestFunction(self.p1) * ds).dat.data_ro
        return round(self.comm.allreduce(float(shares.sum()))), shares > 0.1

    @once_per_mesh
    def check_geometry(self) -> None:
        """Raise unless every cell has a volume and Q has a flat face at each end."""
        if self.anywhere(self.cell_volumes() <= 1e-20 * self.lengths.prod()):
            raise InputError("mesh has cells of zero volume")
        for name, where, time in (
            ("first", self.at_start, self.lower[-1]),
            ("last", self.at_end, self.upper[-1]),
        ):
            if not self.facets(where)[0]:
                raise InputError(
                    f"mesh has no flat face at its {name} time, t = {time:g}. "
                    "Time must be its last coordinate, and not periodic."
                )

    @once_per_mesh
    def longest_time_step(self) -> float:
        """Return the largest extent of a cell in time."""
        coordinates = self.mesh.coordinates
        times = np.array(coordinates.dat.data_ro_with_halos[:, -1])
        corners = [times[nodes] for nodes in coordinates.cell_node_map().values.T]
        return self.largest(reduce(np.maximum, corners) - reduce(np.minimum, corners))

    def has_plain_coordinates(self) -> bool:
        """Return whether the cells are straight and the mesh is not periodic."""
        element = self.mesh.coordinates.ufl_element()
        return bool(element.family() == "Lagrange" and element.degree() == 1)

    def _check_distribution(self) -> bool:
        """Make up for the faults of a mesh that CheckpointFile has loaded from an early file.

        Return whether each owned vertex lies in an owned cell.
        """
        cells, owned = self.p1.cell_node_map().values, self.p1.node_set.size
        is_reached = np.zeros(self.p1.node_set.total_size, dtype=bool)
        is_reached[cells] = True
        has_strays = self.anywhere(~is_reached[:owned])
        if is_hasty := self.anywhere(cells[: self.mesh.cell_set.core_size] >= owned):
            wait_for_the_halo(self.mesh)
        if has_strays or is_hasty:
            warn(
                self.comm,
                "The mesh is shared among the MPI ranks in a way that misleads Firedrake, as in "
                "files that stcontrol 0.1.0 saved. stcontrol makes up for it, but what you "
                "compute on this mesh yourself may be wrong. Use stc.load, or "
                "load_mesh(reorder=True).",
            )
        return not has_strays


def _check_cells(mesh: object) -> None:
    if not isinstance(mesh, fd.MeshGeometry):
        raise InputError(
            f"mesh: expected a Firedrake mesh such as box_mesh(16), got {type(mesh).__name__}"
        )
    use = "Use triangles for d = 1 and tetrahedra for d = 2, for example from box_mesh."
    cell, axes = finished(mesh).ufl_cell(), coordinate_count(mesh)
    if mesh.extruded:
        raise InputError(f"mesh is extruded, and stcontrol needs simplices. {use}")
    name = attribute(cell, "cellname")
    if not attribute(cell, "is_simplex"):
        kind = "hexahedral" if name == "hexahedron" else name
        raise InputError(f"mesh has {kind} cells, and stcontrol needs simplices. {use}")
    if axes > 3:
        raise InputError(f"mesh has {axes} coordinates: {NO_FOUR_DIMENSIONS}")
    if axes < 2 or attribute(cell, "topological_dimension") != axes:
        raise InputError(
            f"mesh has {name} cells in {axes} dimension(s), "
            f"which do not fill a domain in space and time. {use}"
        )
