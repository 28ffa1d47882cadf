"""Each term of the state equation, as UFL. `c` holds the data of one component on the mesh.

∫ is over Q, ∫₀ over its face at the first time, and ∫_Σ over its wall. A term that the problem does
not have is the empty form. `c.tested(v)` is v itself, but in "upwind" and without diffusion.
"""

import ufl
from ufl import Form, dot
from ufl.core.expr import Expr

from ..mesh.calculus import spatial_gradient, time_derivative
from ..problem.conditions import Robin
from .component import Component
from .walls import Wall

_NOTHING = Form([])


def evolution(c: Component, u: Expr, v: Expr) -> Form:
    """Return ∫ ∂t u v + ∫₀ u v."""
    return time_derivative(u) * c.tested(v) * c.dx + c.on_face("start", u * v, c.ds)


def convection(c: Component, u: Expr, v: Expr) -> Form:
    """Return ∫ β·∇ₓu v."""
    if c.transport.velocity is None:
        return _NOTHING
    return dot(c.transport.velocity, spatial_gradient(u)) * c.tested(v) * c.dx_data


def diffusion(c: Component, u: Expr, v: Expr) -> Form:
    """Return ∫ κ∇ₓu·∇ₓv."""
    kappa = c.transport.diffusion
    if c.transport.is_uniform:
        return kappa * dot(spatial_gradient(u), spatial_gradient(v)) * c.dx
    return dot(kappa * spatial_gradient(u), spatial_gradient(v)) * c.dx_data


def exchange(c: Component, u: Expr, v: Expr) -> Form:
    """Return ∫_Σ α u v over the Robin walls, and the `inflow` of u."""
    walls = [wall for wall in c.walls if isinstance(wall.condition, Robin)]
    forms = [c.on_wall(wall, c.wall_datum(wall, "alpha") * u * v) for wall in walls]
    return sum((*forms, *(inflow(c, wall, u, v) for wall in c.inlets)), _NOTHING)


def inflow(c: Component, wall: Wall, u: Expr, v: Expr) -> Form:
    """Return ∫ |(β, 1)·n| u v over the part of a wall where that flow enters Q."""
    return c.on_facets(wall, ufl.max_value(-c.outflow, 0) * u * v)


def reaction(c: Component, rate: Expr, v: Expr) -> Form:
    """Return ∫ rate v, where the rate is R(u) or comes from its derivatives."""
    return rate * c.tested(v) * c.dx_reaction


def wall_reaction(c: Component, u: Expr, order: int, v: Expr) -> Form:
    """Return ∫_Σ r(u) v, or that with a derivative of r."""
    return sum((c.on_wall(k, c.wall_reaction(k, u)[order] * v) for k in c.reacting_walls), _NOTHING)


def source(c: Component, v: Expr) -> Form:
    """Return ∫ f v."""
    return c.source * c.tested(v) * c.dx_data


def of_the_offset(c: Component, v: Expr) -> Form:
    """Return ∫ (∂t g + β·∇ₓg) v + κ∇ₓg·∇ₓv. On the surface the data make up for the offset g."""
    if not c.has_varying_offset:
        return _NOTHING
    transport = convection(c, c.offset, v) + diffusion(c, c.offset, v)
    return time_derivative(c.offset) * c.tested(v) * c.dx + transport


def initial_value(c: Component, v: Expr) -> Form:
    """Return ∫₀ u₀ v."""
    return c.on_face("start", c.initial * v, c.ds_data)


def wall_flux(c: Component, wall: Wall, v: Expr) -> Form:
    """Return ∫_Σ flux v, over one Neumann or Robin wall."""
    return c.on_wall(wall, c.wall_datum(wall, "flux") * v)
