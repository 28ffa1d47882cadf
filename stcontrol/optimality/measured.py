"""Carry measured data, which are Functions on any mesh or Sampled arrays, to a mesh of Q."""

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import NDArray
from scipy.interpolate import RegularGridInterpolator
from ufl.core.expr import Expr

from ..backend.lean import has_pentatopes, is_built_here
from ..backend.numbering import cell_nodes, with_halo
from ..backend.options import without_mesh_options
from ..backend.versions import IGNORE_MISSING, attribute, coordinate_count, finished
from ..errors import InputError
from ..integration.datum import Measured
from ..integration.knots import knots_of_a_function, knots_of_a_grid
from ..mesh.arrays.simplices import Array, single_slack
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
from ..mesh.shapes.box import find_box
from ..mesh.slabs import place_keys
from ..mesh.snapshot import as_computed
from ..mesh.transfer import interpolation, missing, values_at
from ..problem.data import capped
from ..problem.sampled import Sampled
from ..ranks import are_same_ranks

Flags = NDArray[np.bool_]

# Two polygons of one curved wall differ, so a point may lie this share of a cell outside a mesh.
_OVERHANG = 0.1
# An axis that was printed with six digits misses the end of Q by this share.
_ROUND_OFF = 1e-6


def carried(
    name: str,
    datum: fd.Function | Sampled,
    domain: Domain,
    needed: Flags | None,
    *,
    on_facets: bool,
    is_bound: bool = False,
) -> Expr:
    """Return the datum on this mesh, which it must cover at the `needed` vertices, or at all.

    A Function on this mesh is copied. Any other becomes P1, or DG0 if it is discontinuous.
    One that `is_bound` may be infinite.
    """
    if domain.twins is not None:  # Data do not jump at the levels.
        needed = None if needed is None else needed[domain.twins].any(axis=1)
        domain = domain.unbroken
    if isinstance(datum, Sampled):
        shape, axes, is_cellwise = datum.shape, len(datum.axes), False
    else:
        source = datum.function_space().mesh()
        if len(datum.subfunctions) > 1 or isinstance(datum.dat.data_ro, tuple):
            parts = [
                carried(name, part, domain, needed, on_facets=on_facets, is_bound=is_bound)
                for part in datum.subfunctions
            ]
            return ufl.as_vector([k[i] for k in parts for i in np.ndindex(k.ufl_shape)])
        if datum.ufl_element().family() == "Real":
            values = capped(datum.dat.data_ro) if is_bound else np.array(datum.dat.data_ro)
            if not np.isfinite(values).all():
                raise InputError(f"{name} holds NaN or infinity")
            return fd.Constant(values.reshape(datum.ufl_shape))
        _check_mesh(name, source, domain)
        datum = plain_copy(datum if source is domain.mesh else as_computed(datum))
        if is_bound:
            datum.dat.data[:] = capped(datum.dat.data_ro)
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
    own = points[:, :axes]
    values = on_grid(datum, own) if isinstance(datum, Sampled) else _on_mesh(datum, own, domain)
    values = values.reshape(len(points), *shape)
    is_missing = missing(values)
    if needed is not None:
        is_missing &= domain.cell_means(needed.astype(float)) > 0 if is_cellwise else needed
    if place := domain.place(is_missing, points):
        raise InputError(f"{name} does not cover the domain: it has no value at {place}")
    return field(domain.space(shape, is_cellwise=is_cellwise), np.nan_to_num(values))


def source_of(datum: fd.Function | Sampled, value: Expr, domain: Domain) -> Measured | None:
    """Return what gives a datum at any point, if its `carried` value may have lost some of it."""
    if not isinstance(value, fd.Function) or lives_on_facets(value):
        return None

    def points_last(values: Array) -> Array:
        return np.moveaxis(np.nan_to_num(values).reshape(len(values), *value.ufl_shape), 0, -1)

    if isinstance(datum, Sampled):
        axes, knots = len(datum.axes), knots_of_a_grid(capped(datum.values), datum.axes, domain)
        varying = {k for k in range(axes) if np.ptp(capped(datum.values), axis=k).any()}
        return Measured(lambda k: points_last(on_grid(datum, k[:axes].T)), varying, knots, False)
    mesh = datum.function_space().mesh()
    if mesh is domain.mesh or mesh.extruded or _at_equal_places(datum, domain) is not None:
        return None
    function = as_polynomials(filled(plain_copy(as_computed(datum))))
    function.dat.data[:] = capped(function.dat.data_ro)
    axes, knots = coordinate_count(mesh), knots_of_a_function(function, domain)
    return Measured(
        lambda k: points_last(_searched(function, k[:axes].T, domain)),
        set(range(axes)),
        knots,
        True,
    )


def _from_wall(name: str, datum: fd.Function, domain: Domain, needed: Flags | None) -> Expr:
    """Give each facet of the wall the value that the datum's wall has at its centre."""
    if (axes := coordinate_count(datum.function_space().mesh())) > domain.dimension + 1:
        raise InputError(f"{name} has {axes} coordinates, and the mesh has d = {domain.dimension}")
    chosen = domain.surface("wall")
    points = domain.surface_corners()[chosen].mean(axis=1) + domain.nudge
    values = values_at(datum, points)
    is_missing = missing(values)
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


def on_grid(datum: Sampled, points: Array) -> Array:
    """Return the values at the points, with NaN outside the grid."""
    lower, upper = np.transpose([(axis.min(), axis.max()) for axis in datum.axes])
    inside = np.clip(points, lower, upper)
    grid = RegularGridInterpolator(datum.axes, capped(datum.values))
    values = np.array(grid(inside)) if len(points) else np.empty((0, *datum.shape))
    values[_beyond(points, lower, upper).any(axis=1)] = np.nan
    return values


def _on_mesh(function: fd.Function, points: Array, domain: Domain) -> Array:
    """Return the values at the vertices or the centres, with NaN outside the function's mesh."""
    mesh, axes = function.function_space().mesh(), points.shape[1]
    fills = attribute(mesh.ufl_cell(), "topological_dimension") == axes
    is_p1 = fills and is_lowest_order(function, "Lagrange", 1)
    if (values := _at_equal_places(function, domain)) is not None:
        return values
    if axes == domain.dimension:  # Most places come again at each time.
        keys = place_keys(domain, np.pad(points, [(0, 0), (0, 1)]))
        _, first, rows = np.unique(keys, return_index=True, return_inverse=True)
        return _searched(function, points[first], domain)[rows]
    if not (is_p1 and mesh.comm.size == domain.comm.size and find_box(Domain.of(mesh))):
        return _searched(function, points, domain)
    source = Domain.of(mesh)
    columns = function.dat.data_ro.reshape(-1, int(np.prod(function.ufl_shape)))
    values = interpolation(source, domain)(columns)
    values[_beyond(points, source.lower, source.upper).any(axis=1)] = np.nan
    return values


def _at_equal_places(function: fd.Function, domain: Domain) -> Array | None:
    """Return the values at the owned vertices, if it is P1 on a mesh of Ω that has just those."""
    coordinates, domain = as_computed(function).function_space().mesh().coordinates, domain.unbroken
    mesh = function.function_space().mesh()
    if coordinate_count(mesh) != domain.dimension or mesh.extruded:
        return None
    if not all(is_lowest_order(k, "Lagrange", 1) for k in (function, coordinates)):
        return None
    if domain.anywhere(not np.array_equal(cell_nodes(function), cell_nodes(coordinates))):
        return None
    points = np.pad(coordinates.dat.data_ro.reshape(-1, domain.dimension), [(0, 0), (0, 1)])
    theirs = place_keys(domain, points), function.dat.data_ro
    keys, values = (np.concatenate(coordinates.comm.allgather(k)) for k in theirs)
    order, ours = np.argsort(keys), place_keys(domain, domain.owned_vertices())
    rows = order[np.minimum(np.searchsorted(keys[order], ours), len(keys) - 1)]
    is_used = domain.comm.allreduce(np.bincount(rows, minlength=len(keys))) > 0
    return None if domain.anywhere(keys[rows] != ours) or not is_used.all() else values[rows]


def _beyond(points: Array, lower: Array, upper: Array) -> Flags:
    """Return which coordinates lie outside a box by more than single precision explains."""
    slack = _ROUND_OFF * (upper - lower) + single_slack(lower, upper)
    return np.asarray(np.maximum(lower - points, points - upper) > slack)


@without_mesh_options()
def _searched(function: fd.Function, points: Array, domain: Domain) -> Array:
    """Return the values at any points, with NaN outside the function's mesh."""
    mesh, element, axes = function.function_space().mesh(), function.ufl_element(), points.shape[1]
    is_simple = is_lowest_order(function, "Lagrange", 1) or is_lowest_order(
        function, "Discontinuous Lagrange", 0
    )
    is_of_q = axes > domain.dimension and are_same_ranks(mesh.comm, domain.comm)
    if has_pentatopes(mesh) or (is_built_here(mesh) and is_simple and is_of_q):
        source, values = Domain.of(mesh), values_at(function, points)
        values[_beyond(points, source.lower, source.upper)[:, -1]] = np.nan
        return values
    coordinates = plain_copy(mesh.coordinates)
    own = coordinates.dat.data_ro.reshape(-1, axes)
    lower = np.min(mesh.comm.allgather(own.min(axis=0, initial=np.inf)), axis=0)
    upper = np.max(mesh.comm.allgather(own.max(axis=0, initial=-np.inf)), axis=0)
    beyond = _beyond(points, lower, upper)
    fills = attribute(mesh.ufl_cell(), "topological_dimension") == axes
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
    if axes > domain.dimension:
        values[beyond[:, -1]] = np.nan
    return values
