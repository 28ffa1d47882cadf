"""Carry measured data, which are Functions on any mesh or Sampled arrays, to a mesh of Q."""

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import NDArray
from scipy.interpolate import RegularGridInterpolator
from ufl.core.expr import Expr

from ..backend.numbering import cell_nodes, with_halo
from ..backend.versions import IGNORE_MISSING, attribute, coordinate_count, finished
from ..errors import InputError
from ..mesh.box import find_box
from ..mesh.domain import Domain
from ..mesh.functions import (
    as_polynomials,
    field,
    filled,
    is_facetwise,
    is_lowest_order,
    lives_on_facets,
    plain_copy,
    with_components,
)
from ..mesh.simplices import Array
from ..mesh.snapshot import as_computed
from ..mesh.transfer import interpolation
from ..mesh.wall_transfer import on_wall_at
from ..problem.sampled import Sampled
from ..ranks import are_same_ranks

Flags = NDArray[np.bool_]

# Two polygons of one curved wall differ, so a point may lie this share of a cell outside a mesh.
_OVERHANG = 0.1
# An axis that was stored in single precision misses the end of Q by this share.
_ROUND_OFF = 1e-6


def carried(
    name: str,
    datum: fd.Function | Sampled,
    domain: Domain,
    needed: Flags | None,
    *,
    on_facets: bool,
) -> Expr:
    """Return the datum on this mesh, which it must cover at the `needed` vertices, or at all.

    A Function on this mesh is copied. Any other becomes P1, or DG0 if it is discontinuous.
    """
    if isinstance(datum, Sampled):
        shape, axes, is_cellwise = datum.shape, len(datum.axes), False
    else:
        source = datum.function_space().mesh()
        if len(datum.subfunctions) > 1 or isinstance(datum.dat.data_ro, tuple):
            parts = [
                carried(name, part, domain, needed, on_facets=on_facets)
                for part in datum.subfunctions
            ]
            return ufl.as_vector([k[i] for k in parts for i in np.ndindex(k.ufl_shape)])
        if datum.ufl_element().family() == "Real":
            if not np.isfinite(datum.dat.data_ro).all():
                raise InputError(f"{name} holds NaN or infinity")
            return fd.Constant(np.array(datum.dat.data_ro).reshape(datum.ufl_shape))
        _check_mesh(name, source, domain)
        datum = plain_copy(datum if source is domain.mesh else as_computed(datum))
        _check_finite(name, datum)
        if source is domain.mesh:
            return datum if on_facets and lives_on_facets(datum) else filled(datum)
        if on_facets and is_facetwise(datum) and coordinate_count(source) > domain.dimension:
            return _from_wall(name, datum, domain, needed)
        datum = filled(datum)
        element, datum = datum.ufl_element(), as_polynomials(datum)
        shape, axes = datum.ufl_shape, coordinate_count(source)
        is_cellwise = element.sobolev_space != ufl.H1 and element not in ufl.H1
    if axes not in (domain.dimension, domain.dimension + 1):
        raise InputError(
            f"{name} has {axes} coordinate(s). The mesh has d = {domain.dimension}, so it needs "
            f"{domain.dimension + 1} with time last, or {domain.dimension} for all times."
        )
    points = domain.centres() if is_cellwise else domain.owned_vertices()
    evaluate = on_grid if isinstance(datum, Sampled) else _on_mesh
    values = evaluate(datum, points[:, :axes], domain).reshape(len(points), *shape)
    is_missing = np.asarray(np.isnan(values).any(axis=tuple(range(1, values.ndim))))
    if needed is not None:
        is_missing &= domain.cell_means(needed.astype(float)) > 0 if is_cellwise else needed
    if place := domain.place(is_missing, points):
        raise InputError(f"{name} does not cover the domain: it has no value at {place}")
    return field(domain.space(shape, is_cellwise=is_cellwise), np.nan_to_num(values))


def _from_wall(name: str, datum: fd.Function, domain: Domain, needed: Flags | None) -> Expr:
    """Give each facet of the wall the value that the datum's wall has at its centre."""
    if coordinate_count(datum.function_space().mesh()) > domain.dimension + 1:
        raise InputError(f"{name} has 3 coordinates, and the mesh has d = {domain.dimension}")
    chosen = domain.surface("wall")
    points = domain.surface_corners()[chosen].mean(axis=1) + domain.nudge
    values = on_wall_at(datum, points)
    is_missing = np.asarray(np.isnan(values).any(axis=tuple(range(1, values.ndim))))
    if needed is not None:
        is_missing &= with_halo(domain.p1, needed * 1.0)[domain.on_surface(domain.p1)[chosen]].all(
            1
        )
    if place := domain.place(is_missing, points):
        raise InputError(f"{name} does not cover the wall: it has no value at {place}")
    result = fd.Function(with_components(domain.trace, int(np.prod(datum.ufl_shape))))
    result.dat.data_wo[domain.on_surface(domain.trace, opposite=True)[chosen]] = np.nan_to_num(
        values
    )
    return result


def _check_mesh(name: str, mesh: fd.MeshGeometry, domain: Domain) -> None:
    if not attribute(mesh.ufl_cell(), "topological_dimension"):
        raise InputError(
            f"{name} has values at scattered points alone. Fit a Function to them, or put them on "
            "a grid with scipy.interpolate.griddata and pass Sampled(values, axes)."
        )
    if mesh.comm.size > 1 and not are_same_ranks(mesh.comm, domain.comm):
        raise InputError(
            f"{name} is a Function that other MPI ranks share than the mesh. Build or load it "
            "with the mesh's comm, or with COMM_SELF."
        )


def _check_finite(name: str, function: fd.Function) -> None:
    mesh, values = function.function_space().mesh(), function.dat.data_ro_with_halos
    is_bad = ~np.isfinite(values).all(axis=tuple(range(1, values.ndim)))
    if not mesh.comm.allreduce(int(is_bad.any())):
        return
    where = ""
    if not mesh.extruded:
        cells = np.flatnonzero(is_bad[cell_nodes(function)].any(axis=1))[:1]
        coordinates = mesh.coordinates
        corners = coordinates.dat.data_ro_with_halos[cell_nodes(coordinates)[cells]]
        centre = np.ravel(mesh.comm.allreduce(corners.mean(axis=1).tolist())[0])
        where = f" in its cell around ({', '.join(f'{c:g}' for c in centre)})"
    raise InputError(f"{name} holds NaN or infinity{where}")


def on_grid(datum: Sampled, points: Array, domain: Domain) -> Array:
    """Return the values at the points, with NaN outside the grid."""
    lower, upper = np.transpose([(axis.min(), axis.max()) for axis in datum.axes])
    inside = np.clip(points, lower, upper)
    grid = RegularGridInterpolator(datum.axes, np.array(datum.values))
    values = np.array(grid(inside)) if len(points) else np.empty((0, *datum.shape))
    slack = _ROUND_OFF * domain.lengths[: len(lower)]
    values[(np.abs(inside - points) > slack).any(axis=1)] = np.nan
    return values


def _on_mesh(function: fd.Function, points: Array, domain: Domain) -> Array:
    """Return the values at the points, with NaN outside the function's mesh."""
    mesh, element, axes = function.function_space().mesh(), function.ufl_element(), points.shape[1]
    coordinates = plain_copy(mesh.coordinates)
    own = coordinates.dat.data_ro.reshape(-1, axes)
    lower = np.min(mesh.comm.allgather(own.min(axis=0, initial=np.inf)), axis=0)
    upper = np.max(mesh.comm.allgather(own.max(axis=0, initial=-np.inf)), axis=0)
    beyond = np.maximum(lower - points, points - upper) > _ROUND_OFF * (upper - lower)
    in_q = axes > domain.dimension
    fills = attribute(mesh.ufl_cell(), "topological_dimension") == axes
    is_p1 = fills and is_lowest_order(function, "Lagrange", 1)
    if in_q and is_p1 and mesh.comm.size == domain.comm.size and find_box(Domain.of(mesh)):
        columns = function.dat.data_ro.reshape(-1, int(np.prod(function.ufl_shape)))
        values = interpolation(Domain.of(mesh), domain)(columns)  # It needs no search.
        values[beyond.any(axis=1)] = np.nan
        return values

    # The search is slow on a stretched domain.
    if fills and element.pullback == ufl.identity_pullback:
        coordinates.dat.data[:] = ((own - lower) / (upper - lower)).reshape(
            coordinates.dat.data.shape
        )
        points = (points - lower) / (upper - lower)
    twin = finished(fd.Mesh(coordinates))
    source = fd.Function(
        fd.FunctionSpace(twin, element), val=function.dat.data_ro_with_halos.copy()
    )
    cloud = fd.VertexOnlyMesh(
        twin,
        np.ascontiguousarray(points),
        missing_points_behaviour=IGNORE_MISSING,
        redundant=False,
        tolerance=_OVERHANG,
    )
    found, wanted = (
        fd.Function(
            fd.TensorFunctionSpace(m, "DG", 0, shape=function.ufl_shape)
            if function.ufl_shape
            else fd.FunctionSpace(m, "DG", 0)
        )
        for m in (cloud, cloud.input_ordering)
    )
    wanted.dat.data_wo[:] = np.nan
    values = np.array(wanted.interpolate(found.interpolate(source)).dat.data_ro)
    if in_q:
        values[beyond[:, -1]] = np.nan
    return values
