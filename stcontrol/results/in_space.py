"""A solution on a user's own mesh of Ω, at points of it, and moved along in time."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from .. import arguments
from ..backend.native import quadrature
from ..backend.numbering import cell_nodes, summed, surface_facets
from ..backend.versions import attribute, coordinate_count
from ..errors import InputError
from ..mesh.arrays.locate import means_in_time
from ..mesh.arrays.simplices import Array
from ..mesh.domain import Domain
from ..mesh.functions import field, is_facetwise, is_lowest_order, plain_copy
from ..mesh.snapshot import anchor, as_computed
from ..mesh.transfer import all_at, missing, values_at
from ..ranks import are_same_ranks, together
from .fields import domain_of
from .planes import checked_time, checked_times

_AT_POINTS = ("Lagrange", "Discontinuous Lagrange", "Q", "DQ", "HDiv Trace")


def state_at(state: fd.Function, t: object, space: Any) -> fd.Function:
    """See `Solution.state_at`."""
    domain = domain_of(state)
    time, scalar = checked_time(domain, t), _checked_space(domain, space, state)
    if scalar.ufl_element().family() == "HDiv Trace":
        raise InputError("space: the state needs a space with values within the cells")
    vectors = fd.VectorFunctionSpace(space.mesh(), scalar.ufl_element())
    nodes = fd.Function(vectors).interpolate(fd.SpatialCoordinate(space.mesh())).dat.data_ro
    points = np.insert(nodes.reshape(-1, domain.dimension), domain.dimension, time, axis=1)
    values = values_at(as_computed(state), points)
    if place := domain.place(missing(values), points):
        raise InputError(f"space: its mesh reaches beyond Ω, to {place}")
    return _in_space(space, values, "state")


def control_over(control: fd.Function, t0: object, t1: object, space: Any) -> fd.Function:
    """See `Solution.control_over`."""
    domain, control = domain_of(control), as_computed(control)
    span = checked_time(domain, t0), checked_time(domain, t1)
    if span[1] - span[0] <= domain.slack:
        raise InputError(f"t1={span[1]:g}: must be later than t0={span[0]:g}")
    scalar, on_wall = _checked_space(domain, space, control), is_facetwise(control)
    mesh, element = scalar.mesh(), scalar.ufl_element()
    is_trace = element.family() == "HDiv Trace"
    if element.degree() > (not is_trace) or not attribute(mesh.ufl_cell(), "is_simplex"):
        raise InputError("space: the control needs DG0, DG1 or P1 on simplices, or HDiv Trace 0")
    if is_trace and not on_wall:
        raise InputError("space: it lives on facets, and the control does not act on a wall")
    if on_wall and not domain.has_upright_walls():
        raise InputError("control_over: the wall moves, so no place on it has a mean in time")

    # Each node gets the mean of the control under its hat, by a rule that is exact on Ω's own mesh.
    cells, has_corner = _pieces(mesh, on_wall)
    count = domain.dimension + 1 - on_wall
    coordinates = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, domain.dimension)
    corners = coordinates[cell_nodes(mesh.coordinates, with_halo=True)[cells][has_corner]]
    corners = corners.reshape(-1, count, domain.dimension)
    rule = quadrature(count - 1, 2) if count > 1 else np.ones((1, 2))
    places = (rule[:, 1:] @ corners).reshape(-1, domain.dimension)
    means = _means_in_time(domain, control, places, span)
    if not domain.anywhere(~(is_missing := missing(means))):
        raise InputError("space: its mesh lies outside Ω")
    if place := not on_wall and domain.has_upright_walls() and _place(domain, is_missing, places):
        raise InputError(f"space: its mesh reaches beyond Ω, to {place}")
    edges = corners[:, 1:] - corners[:, :1]
    weights = np.sqrt(np.linalg.det(edges @ edges.swapaxes(1, 2)))[:, None] * rule[:, 0]
    nodes, hats = cell_nodes(scalar, with_halo=True)[cells], np.ones((len(rule), 1))
    if is_trace:
        nodes = nodes[~has_corner, None]
    elif element.degree():
        nodes, hats = nodes[has_corner].reshape(-1, count), rule[:, 1:]
    columns = np.column_stack([np.ones(len(means)), np.nan_to_num(means)]).T
    masses, *loads = (
        summed(scalar, nodes.reshape(-1, 1), ((weights * k.reshape(weights.shape)) @ hats).ravel())
        for k in columns
    )
    return _in_space(space, np.transpose(loads / np.where(masses > 0, masses, 1)), "control")


def at_points(state: fd.Function, points: Any, times: object) -> Array:
    """See `Solution.at_points`."""
    domain = domain_of(state)
    with together(domain.comm) as same:
        same["points"] = places = _checked_points(points, domain.dimension)
    is_one = arguments.sequence(times) is None
    moments = checked_times(domain, [times] if is_one else times)
    every = np.column_stack([np.tile(places, (len(moments), 1)), np.repeat(moments, len(places))])
    own = np.array_split(every, domain.comm.size)[domain.comm.rank]
    values = np.concatenate(domain.comm.allgather(values_at(as_computed(state), own)))
    is_outside = missing(values).reshape(len(moments), -1).all(axis=0)
    if is_outside.any():
        row = int(is_outside.argmax())
        raise InputError(f"points[{row}] = {places[row].tolist()} lies outside Ω")
    return values.reshape(len(moments), len(places), *values.shape[1:])


def shifted(solution: Any, dt: object) -> Any:
    """See `Solution.shifted`."""
    domain = domain_of(solution.state)
    with together(domain.comm) as same:
        same["dt"] = step = arguments.real("dt", dt)
        if not 0 <= step <= domain.lengths[-1] + domain.leeway:
            raise InputError(
                f"dt={step:g}: must lie between 0 and the horizon {domain.lengths[-1]:g}"
            )
    if solution._several:
        views = (shifted(k, step) for k in solution.controls)
        pairs = list(zip(solution._several, views, strict=True))
        several = tuple(
            type(k)(v.control, v.subgradient, v._sets, v._schedule, v.support, k.parameters)
            for k, v in pairs
        )
        return replace(pairs[0][1], _several=several)
    alike: dict[str, dict[str, fd.Function]] = defaultdict(dict)
    changes: dict[str, Any] = {}
    for name in (
        "state",
        "adjoint",
        "target",
        "control",
        "subgradient",
        "multiplier",
        "_sets",
        "_observed",
        "_jumps",
    ):
        if (function := getattr(solution, name)) is not None:
            alike[function.ufl_element().family()][name] = function
    for fields in alike.values():
        changes.update(zip(fields, _later(domain, list(fields.values()), step), strict=True))
    if plan := solution._schedule:
        middles = (plan.times[1:] + plan.times[:-1]) / 2 + step
        rows = np.searchsorted(plan.times[1:-1], middles)
        changes["_schedule"] = replace(plan, amplitudes=plan.amplitudes[rows], sets=plan.sets[rows])
    unknown = dict.fromkeys(("objective", "tracking_error", "residual", "support"), math.nan)
    return replace(
        solution,
        converged=False,
        history=(),
        levels=(),
        terms={},
        _sensors=(),
        **changes,
        **unknown,
    )


def _later(domain: Domain, functions: list[fd.Function], step: float) -> Iterator[fd.Function]:
    """Yield what Functions of one element are so much later. Where the wall has left, it stays."""
    rows: Any = slice(None)
    if is_facetwise(functions[0]):
        corners, facets, rows = domain.wall_facets()
        points = corners[facets].mean(axis=1) + domain.nudge
    elif is_lowest_order(functions[0], "Lagrange", 1):
        points = np.array(domain.owned_vertices())
    else:
        points = domain.centres()
    points[:, -1] = np.minimum(points[:, -1] + step, domain.upper[-1])
    later = all_at(list(map(as_computed, functions)), points)
    for function, found in zip(functions, later, strict=True):
        values = np.array(function.dat.data_ro)
        values[rows] = np.where(np.isnan(found), values[rows], found)
        yield anchor(field(function.function_space(), values, function.name()), domain.snapshot)


def _checked_space(domain: Domain, space: Any, given: fd.Function) -> fd.FunctionSpace:
    """Return the scalar space of a user's, which must suit a field's components and its Ω."""
    with together(domain.comm):
        if not isinstance(space, ufl.FunctionSpace) or not hasattr(space, "mesh"):
            raise InputError(
                f"space: expected a FunctionSpace on a mesh of Ω, got {type(space).__name__}"
            )
        mesh, element, count = space.mesh(), space.ufl_element(), math.prod(given.ufl_shape)
        axes = coordinate_count(mesh), attribute(mesh.ufl_cell(), "topological_dimension")
        if axes != (domain.dimension,) * 2 or mesh.extruded:
            raise InputError(
                f"space: its mesh must fill Ω, which has d = {domain.dimension}. It has "
                f"{axes[0]} coordinate(s) and is {'extruded' if mesh.extruded else 'no such mesh'}."
            )
        if mesh.comm.size > 1 and not are_same_ranks(mesh.comm, domain.comm):
            raise InputError("space lies on other MPI ranks than the solution")
        is_plain = len(space) == 1 and element.variant() in (None, "spectral", "equispaced")
        if not is_plain or element.family() not in _AT_POINTS:
            raise InputError("space: expected Lagrange or DG elements, and no mixed space")
        if space.value_shape not in (given.ufl_shape, (count,)):
            raise InputError(
                f"space has values of the shape {space.value_shape}, and {given.name()} has "
                f"{count} component(s)"
            )
    return fd.FunctionSpace(mesh, element.sub_elements[0] if space.value_shape else element)


def _checked_points(points: Any, dimension: int) -> Array:
    expected = f"points: expected a list of points, each with d = {dimension} finite coordinate(s)"
    try:
        places = np.array(points, dtype=float)
    except (TypeError, ValueError):
        raise InputError(expected) from None
    if places.ndim < 2 and (dimension == 1 or places.size == dimension):
        places = places.reshape(-1, dimension)
    if places.shape[1:] != (dimension,) or not len(places) or not np.isfinite(places).all():
        raise InputError(expected)
    return places


def _pieces(mesh: fd.MeshGeometry, on_wall: bool) -> tuple[Any, Any]:
    """Return the owned cells or those of the outer facets, and which of their corners count."""
    if not on_wall:
        rows = cell_nodes(mesh.coordinates)
        return np.arange(len(rows)), np.ones(rows.shape, dtype=bool)
    _, cells, has_corner = surface_facets(mesh)
    return cells, has_corner if has_corner.shape[1] > 2 else ~has_corner


def _means_in_time(domain: Domain, control: fd.Function, places: Array, span: Any) -> Array:
    if is_facetwise(control):
        vertices, simplices, nodes = domain.wall_facets()
        vertices, values = vertices / domain.lengths, control.dat.data_ro[nodes]
        places, span = places / domain.lengths[:-1], tuple(span / domain.lengths[-1])
    else:
        (vertices, simplices), values = domain.geometry(), control.dat.data_ro
    columns = values.reshape(len(values), math.prod(control.ufl_shape))
    return means_in_time(vertices, simplices, columns, places, span, domain.comm)


def _place(domain: Domain, flags: Any, places: Array) -> str:
    return domain.place(flags, np.pad(places, [(0, 0), (0, 1)])).partition(", t =")[0]


def _in_space(space: Any, values: Array, name: str) -> fd.Function:
    """Return a Function in the user's own space, which may be restricted or a component."""
    plain = field(plain_copy(fd.Function(space)).function_space(), values, name)
    return (
        plain
        if plain.function_space() == space
        else fd.Function(space, name=name).interpolate(plain)
    )
