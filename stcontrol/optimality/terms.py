"""Each term of the state equation, as UFL. `c` holds the data of one component on the mesh.

∫ is over Q, ∫₀ over its face at the first time, and ∫_Σ over its wall. A term that the problem does
not have is the empty form. `c.tested(v)` is v itself, but in "upwind" and without diffusion.
A law that depends on u is left out of `evolution`, `convection` and `diffusion`. The equations give
it to `transport`.
"""

import ufl
from ufl import Form, dot
from ufl.core.expr import Expr

from ..mesh.calculus import spatial_gradient
from ..problem.conditions import Robin
from .component import Component
from .laws import Laws
from .lumping import apart_in_time, even_in_time, is_lumped, lumped, on_levels
from .walls import Wall

_NOTHING = Form([])


def evolution(c: Component, u: Expr, v: Expr) -> Form:
    """Return ∫ c ∂t u v + ∫₀ c u v. The second takes c at the initial state."""
    if c.is_causal:
        return _fixed(c, "capacity", u, v)
    capacity, is_number = c.transport.capacity, c.transport.is_number("capacity")
    first = c.on_face("start", capacity * u * v, c.ds if is_number else c.ds_data)
    return _fixed(c, "capacity", u, v) + first


def convection(c: Component, u: Expr, v: Expr) -> Form:
    """Return ∫ β·∇ₓu v."""
    return _fixed(c, "velocity", u, v)


def diffusion(c: Component, u: Expr, v: Expr) -> Form:
    """Return ∫ κ∇ₓu·∇ₓv, with what the scheme adds to κ."""
    added = transport(c, Laws(diffusion=c.added_diffusion), u, v, c.dx)
    return _fixed(c, "diffusion", u, v) + added


def transport(c: Component, laws: Laws, u: Expr, v: Expr, dx: ufl.Measure | None = None) -> Form:
    """Return T(L; u, v) = ∫ (c ∂t u + β·∇ₓu) v + κ∇ₓu·∇ₓv, for any laws L = (c, β, κ)."""
    dx, forms = c.dx_reaction if dx is None else dx, []
    if laws.capacity is not None and c.course is not None:
        forms.append(laws.capacity * c.rate_of(u) * c.tested(v) * dx)
    dx = dx(degree=1) if is_lumped(c.domain) else dx
    if laws.velocity is not None:
        flow = on_levels(c.domain, laws.velocity * c.tested(v))
        forms.append(dot(flow, spatial_gradient(u)) * dx)
    if laws.diffusion is not None:
        kappa = on_levels(c.domain, laws.diffusion)
        first, second = spatial_gradient(u), spatial_gradient(v)
        density = dot(kappa * first, second) if kappa.ufl_shape else kappa * dot(first, second)
        forms.append(density * dx)
    return sum(forms, _NOTHING)


def jump(c: Component, laws: Laws, w: Expr, v: Expr) -> Form:
    """Return ∫₀ c w v, for any laws."""
    return (
        _NOTHING if laws.capacity is None else c.on_face("start", laws.capacity * w * v, c.ds_data)
    )


def exchange(c: Component, u: Expr, v: Expr) -> Form:
    """Return ∫_Σ α u v over the Robin walls, and the `inflow` of u."""
    walls = [wall for wall in c.walls if isinstance(wall.condition, Robin)]
    forms = [c.on_wall(wall, c.wall_datum(wall, "alpha") * u * v) for wall in walls]
    return sum((*forms, *(inflow(c, wall, u, v) for wall in c.inlets)), _NOTHING)


def inflow(c: Component, wall: Wall, u: Expr, v: Expr) -> Form:
    """Return ∫ |(β, c)·n| u v over the part of a wall where that flow enters Q."""
    return c.on_facets(wall, ufl.max_value(-c.outflow, 0) * u * v)


def reaction(c: Component, rate: Expr, v: Expr) -> Form:
    """Return ∫ rate v, where the rate is R(u) or comes from its derivatives."""
    return c.in_cells(rate * c.tested(v))


def wall_reaction(c: Component, u: Expr, order: int, v: Expr) -> Form:
    """Return ∫_Σ r(u) v, or that with a derivative of r."""
    return sum((c.on_wall(k, c.wall_reaction(k, u)[order] * v) for k in c.reacting_walls), _NOTHING)


def source(c: Component, v: Expr) -> Form:
    """Return ∫ f v."""
    density = lumped(c.domain, c.source * c.tested(v))
    if (slope := c.source_slope) is not None:
        density += slope * (
            lumped(c.domain, apart_in_time(c.domain, v)) + even_in_time(c.domain, v)
        )
    return density * c.dx_data


def of_the_offset(c: Component, v: Expr) -> Form:
    """Return ∫ (c ∂t g + β·∇ₓg) v + κ∇ₓg·∇ₓv. On the surface the data make up for the offset g."""
    if not c.has_varying_offset:
        return _NOTHING
    g = c.offset
    return _fixed(c, "capacity", g, v) + convection(c, g, v) + diffusion(c, g, v)


def initial_value(c: Component, v: Expr) -> Form:
    """Return ∫₀ c u₀ v."""
    if c.is_causal:
        return _NOTHING
    return c.on_face("start", c.transport.capacity * c.initial * v, c.ds_data)


def wall_flux(c: Component, wall: Wall, v: Expr) -> Form:
    """Return ∫_Σ flux v, over one Neumann or Robin wall."""
    density = c.wall_datum(wall, "flux") * v
    if (slope := c.flux_slope(wall)) is not None:
        density += slope * apart_in_time(c.domain, v)
    return c.on_wall(wall, density)


def _fixed(c: Component, name: str, u: Expr, v: Expr) -> Form:
    """Return the term of one law, unless that depends on u."""
    if (law := getattr(c.transport.fixed, name)) is None:
        return _NOTHING
    return transport(c, Laws(**{name: law}), u, v, c.rule(name))
