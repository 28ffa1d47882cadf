"""The space-time domain Q of a mesh: its extent, its two end faces and its wall."""

from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from numpy.typing import NDArray
from ufl.core.expr import Expr

from ..data import split_coordinates
from ..errors import InputError

NO_FOUR_DIMENSIONS = "d = 3 needs simplices in four dimensions, which Firedrake does not have"


class Domain:
    """A checked simplex mesh of Q, whose last coordinate is time.

    The end faces are found from the geometry, so the mesh needs no markers. `at_start`, `at_end`
    and `on_wall` are UFL conditions that sort the exterior facets.
    """

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        _check_cells(mesh)
        self.mesh = mesh
        self.comm = mesh.comm
        self.x, self.t = split_coordinates(mesh)
        self.dimension = len(self.x)
        self.p1 = fd.FunctionSpace(mesh, "P", 1)

        points = mesh.coordinates.dat.data_ro
        if self.anywhere(~np.isfinite(points)):
            raise InputError("mesh has coordinates that are NaN or infinite")
        self.lower = np.min(self.comm.allgather(points.min(axis=0, initial=np.inf)), axis=0)
        self.upper = np.max(self.comm.allgather(points.max(axis=0, initial=-np.inf)), axis=0)
        self.lengths = self.upper - self.lower

        first, last = self.lower[-1], self.upper[-1]
        slack = 1e-9 * (last - first) + 8 * np.spacing(max(abs(first), abs(last)))
        self.at_start = ufl.lt(self.t, fd.Constant(first + slack))
        self.at_end = ufl.gt(self.t, fd.Constant(last - slack))
        self.on_wall = ufl.Not(ufl.Or(self.at_start, self.at_end))

    @cached_property
    def dg0(self) -> fd.FunctionSpace:
        """The space of the control."""
        return fd.FunctionSpace(self.mesh, "DG", 0)

    @cached_property
    def volume(self) -> float:
        """The measure of Q."""
        return float(fd.assemble(1 * fd.dx(domain=self.mesh, degree=1)))

    @cached_property
    def markers(self) -> list[int]:
        """The facet markers of the mesh, from all ranks."""
        local = [int(marker) for marker in self.mesh.exterior_facets.unique_markers]
        return sorted(set().union(*self.comm.allgather(local)))

    def anywhere(self, flags: NDArray[np.bool_] | bool) -> bool:
        """Return whether a flag is set on some rank. All ranks get the same answer."""
        return bool(self.comm.allreduce(bool(np.any(flags)), op=MPI.LOR))

    def vertices(self) -> NDArray[np.float64]:
        """Return the coordinates of this rank's P1 nodes, followed by those of its halo."""
        space = fd.VectorFunctionSpace(self.mesh, "P", 1)
        points = fd.Function(space).interpolate(fd.SpatialCoordinate(self.mesh))
        return np.array(points.dat.data_ro_with_halos)

    def finite(self, name: str, nodal: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the P1 values `nodal`, or raise on all ranks with a place where one is NaN."""
        bad = ~np.isfinite(nodal)
        if not self.anywhere(bad):
            return nodal
        places = self.vertices()[: len(bad)][bad][:1].tolist()
        *x, t = self.comm.allreduce(places)[0]
        raise InputError(
            f"{name} evaluates to NaN or infinity near x = ({', '.join(f'{c:g}' for c in x)}), "
            f"t = {t:g}. Look for a root or logarithm of a negative number, or a division by zero."
        )

    def largest(self, array: NDArray[np.float64]) -> float:
        """Return the largest modulus over all ranks, or NaN if there is one."""
        return float(np.max(self.comm.allgather(np.abs(array).max(initial=0))))

    def cell_means(self, nodal: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the mean over each owned cell of the P1 function with these owned values."""
        function = fd.Function(self.p1)
        function.dat.data[:] = nodal
        return np.array(fd.Function(self.dg0).interpolate(function).dat.data_ro)

    def facets(self, where: Expr, marker: int | None = None) -> tuple[int, NDArray[np.bool_]]:
        """Return how many exterior facets lie `where`, and which owned vertices they touch."""
        ds = fd.ds("everywhere" if marker is None else marker, domain=self.mesh, degree=1)
        # Each facet shares out the weight 1 among its two or three vertices.
        weight = ufl.conditional(where, 1 / fd.FacetArea(self.mesh), 0)
        shares = fd.assemble(weight * fd.TestFunction(self.p1) * ds).dat.data_ro
        return round(self.comm.allreduce(float(shares.sum()))), shares > 0.1

    def check_geometry(self) -> None:
        """Raise unless every cell has a volume and Q has a flat face at each end."""
        volumes = fd.Function(self.dg0).interpolate(abs(ufl.JacobianDeterminant(self.mesh)))
        if self.anywhere(volumes.dat.data_ro <= 1e-20 * self.lengths.prod()):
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

    def longest_time_step(self) -> float:
        """Return the largest extent of a cell in time."""
        coordinates = self.mesh.coordinates
        times = coordinates.dat.data_ro_with_halos[:, -1][coordinates.cell_node_map().values]
        return self.largest(np.ptp(times, axis=1))

    def has_plain_coordinates(self) -> bool:
        """Return whether the cells are straight and the mesh is not periodic."""
        element = self.mesh.coordinates.ufl_element()
        return bool(element.family() == "Lagrange" and element.degree() == 1)


def _check_cells(mesh: object) -> None:
    if not isinstance(mesh, fd.MeshGeometry):
        raise InputError(
            f"mesh: expected a Firedrake mesh such as box_mesh(16), got {type(mesh).__name__}"
        )
    use = "Use triangles for d = 1 and tetrahedra for d = 2, for example from box_mesh."
    cell = mesh.ufl_cell()
    if mesh.extruded:
        raise InputError(f"mesh is extruded, and stcontrol needs simplices. {use}")
    if not cell.is_simplex:
        kind = "hexahedral" if cell.cellname == "hexahedron" else cell.cellname
        raise InputError(f"mesh has {kind} cells, and stcontrol needs simplices. {use}")
    if mesh.geometric_dimension > 3:
        raise InputError(f"mesh has {mesh.geometric_dimension} coordinates: {NO_FOUR_DIMENSIONS}")
    if cell.topological_dimension < 2 or cell.topological_dimension != mesh.geometric_dimension:
        raise InputError(
            f"mesh has {cell.cellname} cells in {mesh.geometric_dimension} dimension(s), "
            f"which do not fill a domain in space and time. {use}"
        )
