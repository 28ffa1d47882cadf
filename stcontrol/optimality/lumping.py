"""The rules by which the scheme "causal" integrates its terms.

Each cell has one edge along time. The rule takes u, p and the test functions at the two ends of
that edge, each for half of the cell, and integrates the data as they are:

    ∫ F(u, x, t) v  ≈  ½ ∫ F(u_a, x, t) v_a + ½ ∫ F(u_b, x, t) v_b.

Above a point of Ω, the cells of an edge are as high as the hat of its vertex. So this is mass
lumping in space, and the trapezoidal rule in time. A term with ∇ₓu gets that rule `on_levels`. On
other meshes and in other schemes each function here returns what it is given.
"""

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type
from ufl.classes import Conditional, Grad, SpatialCoordinate, Sum
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from ..backend.broken import nodes_of
from ..mesh.broken import Broken
from ..mesh.domain import Domain
from ..mesh.functions import field, is_facetwise
from ..mesh.pointwise import Formula
from ..problem.expressions import is_cellwise, is_dg0, plain, rebuilt

# A datum is taken this share of a step inside the step, so a switch at a level counts as there.
INSIDE = 1e-12
_P1 = "Lagrange", 1


def is_lumped(domain: Domain) -> bool:
    """Return whether the rule applies."""
    return domain.edges is not None


def at_ends(domain: Domain, value: Expr, *, on_wall: bool = False) -> list[Expr]:
    """Return an expression with its broken fields taken at each end of the edge, or as it is."""
    if not (isinstance(domain, Broken) and is_lumped(domain)):
        return [value]
    fields = broken_fields(value)
    return [
        ufl.replace(value, {w: at(w, end, on_wall) for w in fields}) for end in domain.edge_ends
    ]


def lumped(domain: Domain, value: Expr, *, on_wall: bool = False) -> Expr:
    """Return the mean of those."""
    if not (is_lumped(domain) and broken_fields(value)):
        return value
    first, last = at_ends(domain, value, on_wall=on_wall)
    return (first + last) / 2


def with_nodal_references(domain: Domain, rate: Expr) -> Expr:
    """Return a reaction that takes a reference where it takes u, as g in k (u − g(x, t))³.

    It would else see the whole change of g across a cell. The outermost sum holds sources, and they
    are integrated. So is a reference that jumps.
    """
    if not is_lumped(domain):
        return rate
    outermost = [rate]
    for term in outermost:
        outermost += term.ufl_operands if isinstance(term, Sum) else ()

    def change(node: Expr, operands: list[Expr]) -> Expr | None:
        if isinstance(node, Sum) and node not in outermost and broken_fields(node):
            return Sum(*(k if broken_fields(k) else _interpolated(domain, k) for k in operands))
        return None

    return rebuilt(rate, change)


def on_levels(domain: Domain, value: Expr) -> Expr:
    """Return the factor κ or β v of ∇ₓu, for the trapezoidal rule in time.

    The first and the last cell of a prism have a face on a level, whose ∇ₓu is theirs. Each counts
    for half of the prism, with the value at the centre of that face. The cells' own rule would give
    the two levels different operators, so that a layer overshoots by up to a tenth.
    """
    if not (isinstance(domain, Broken) and is_lumped(domain)):
        return value
    if is_cellwise(value) and not _linear_fields(value):
        return domain.face_weights * plain(value)
    centres = domain.face_centres
    fields = {w: at(w, centres) for w in _linear_fields(value)}
    *x, _ = centres
    coordinates = {SpatialCoordinate(domain.mesh): ufl.as_vector([*x, domain.t])}
    return domain.face_weights * ufl.replace(plain(value), fields | coordinates)


def on_prisms(domain: Domain, value: Expr) -> fd.Function:
    """Return a datum at the centre of each cell's prism, or without lumping at the cell's own."""
    if isinstance(domain, Broken) and is_lumped(domain):
        (points, cells), (first, last) = domain.geometry(), domain.edge_ends
        middles = (first.dat.data_ro + last.dat.data_ro) / 2
        middles[:, :-1] = (sum(points[k] for k in cells.T) - middles)[:, :-1] / (
            domain.dimension + 1
        )
        centres = field(first.function_space(), middles)
        moved = {w: at(w, centres) for w in _linear_fields(value)}
        value = ufl.replace(plain(value), moved | {SpatialCoordinate(domain.mesh): centres})
    return fd.Function(domain.dg0).interpolate(value)


def at(w: Expr, point: Expr, on_wall: bool = False) -> Expr:
    """Return the value at a point of the cell, for a field that is linear there."""
    mesh = point.function_space().mesh()
    away = point - ufl.SpatialCoordinate(mesh)
    if on_wall:  # Round-off would let the inner corner in, and a stiff wall would amplify that.
        away -= ufl.dot(away, normal := ufl.FacetNormal(mesh)) * normal
    entries = np.empty(w.ufl_shape, dtype=object)
    for index in np.ndindex(w.ufl_shape):
        entries[index] = w[index] + ufl.dot(ufl.grad(w[index]), away)
    return ufl.as_tensor(entries.tolist())


def broken_fields(value: Expr) -> list[Expr]:
    """Return the Functions and the arguments in an expression that may jump at the levels."""
    terminals = traverse_unique_terminals(ufl.as_ufl(value))
    fields = (k for k in terminals if isinstance(k, ufl.Coefficient | ufl.Argument))
    return [k for k in fields if nodes_of(k.function_space())]


def has_cellwise_data(value: Expr) -> bool:
    """Return whether an expression is constant on each cell, once it is lumped."""
    fields = broken_fields(value)
    terminals = traverse_unique_terminals(ufl.as_ufl(value))
    return all(is_cellwise(k) for k in terminals if not any(k is w for w in fields))


def depends_on_time(value: Expr) -> bool:
    """Return whether the data in an expression may change within a cell as time goes by."""
    formula, fields = Formula(ufl.as_ufl(value)), broken_fields(value)
    data = [k for k in formula.functions if not any(k is w for w in fields)]
    axes = [
        len(k) - 1 for k in traverse_unique_terminals(value) if isinstance(k, SpatialCoordinate)
    ]
    return not (
        formula.axes.isdisjoint(axes) and all(is_cellwise(k) or is_facetwise(k) for k in data)
    )


def slope_in_time(domain: Broken, datum: Expr) -> Expr:
    """Return by how much a datum rises in half a step. By minmod's limiter a switch has none."""
    first, middle, last = (_at_a_time(domain, datum, k) for k in (INSIDE, 0.5, 1 - INSIDE))
    early, late = middle - first, last - middle
    least = ufl.conditional(ufl.lt(abs(early), abs(late)), early, late)
    return ufl.conditional(ufl.gt(early * late, 0), least, 0)


def apart_in_time(domain: Any, v: Expr) -> Expr:
    """Return what tests that slope before it is lumped, so that each end takes its own value.

    A part that responds within a step would else lag by half a step. It is zero for v = 1.
    """
    return field(domain.p1, 1 - 2.0 * domain.is_after[: domain.owned]) * v


def even_in_time(domain: Any, v: Expr) -> Expr:
    """Return what tests that slope so that all vertices get the mean of the whole step.

    The cells of an edge lie early or late in it. This too is zero for v = 1.
    """
    first, last = (end[domain.dimension] for end in domain.edge_ends)
    return (2 * domain.t - first - last) / (last - first) * (v - lumped(domain, v))


def just_inside(domain: Domain, datum: Expr) -> Expr:
    """Return a datum for the nodes, each of which takes it at a time just within its own slab."""
    if not isinstance(domain, Broken):
        return datum
    layer = domain.layer[: domain.owned]
    steps = (domain.levels[1:] - domain.levels[:-1])[layer // 2]
    times = domain.owned_vertices()[:, -1]
    nudges = (INSIDE * steps + 1e-15 * abs(times)) * (1 - 2 * (layer % 2))
    return _with_time(domain, datum, field(domain.p1, times + nudges), {})


def _interpolated(domain: Domain, datum: Expr) -> Expr:
    """Return a scalar as a P1 Function, if it varies continuously and is finite at the vertices."""
    elements = (k.ufl_element() for k in extract_type(datum, ufl.Coefficient))
    jumps = extract_type(datum, (Conditional, Grad)) or any(map(is_dg0, elements))
    if jumps or is_cellwise(datum) or datum.ufl_shape or datum.ufl_free_indices:
        return datum
    values = domain.at_vertices(datum)
    return datum if domain.anywhere(~np.isfinite(values)) else field(domain.p1, values)


def _at_a_time(domain: Broken, datum: Expr, share: float) -> Expr:
    """Return a datum at this share of each cell's step. A P1 Function is taken on the edge."""
    first, last = domain.edge_ends
    on_the_edge = {
        w: (1 - share) * at(w, first) + share * at(w, last) for w in _linear_fields(datum)
    }
    d = domain.dimension
    return _with_time(domain, datum, first[d] + share * (last[d] - first[d]), on_the_edge)


def _linear_fields(value: Expr) -> list[Expr]:
    """Return the Functions and the arguments in P1, unless the expression has their derivatives."""
    slopes = {k.ufl_operands[0] for k in extract_type(plain(value), Grad)}
    fields = extract_type(value, (ufl.Coefficient, ufl.Argument)) - slopes
    return [k for k in fields if (k.ufl_element().family(), k.ufl_element().degree()) == _P1]


def _with_time(domain: Domain, datum: Expr, time: Expr, more: dict[Expr, Expr]) -> Expr:
    coordinates = {SpatialCoordinate(domain.mesh): ufl.as_vector([*domain.x, time])}
    return ufl.replace(plain(datum), coordinates | more)
