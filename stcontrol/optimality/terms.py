"""Each term of the equations and of J, as UFL. `c` holds the data of one component on the mesh.

∫ is over Q, ∫₀ and ∫_T over its faces at the first and the last time, and ∫_Σ over its wall. A term
that the problem does not have is the empty form. `c.tested(v)` is v itself, but in "upwind" and
without diffusion.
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
    dx = c.dx if c.transport.is_uniform else c.dx_data
    return dot(c.transport.diffusion * spatial_gradient(u), spatial_gradient(v)) * dx


def exchange(c: Component, u: Expr, v: Expr) -> Form:
    """Return ∫_Σ α u v over the Robin walls, and the `inflow` of u."""
    walls = [wall for wall in c.walls if isinstance(wall.condition, Robin)]
    forms = [c.on_wall(wall, c.wall_datum(wall, "alpha") * u * v) for wall in walls]
    return sum((*forms, *(inflow(c, wall, u, v) for wall in c.inlets)), _NOTHING)


def inflow(c: Component, wall: Wall, u: Expr, v: Expr) -> Form:
    """Return ∫ |(β, 1)·n| u v over the part of a wall where that flow enters Q."""
    return c.along(wall, ufl.max_value(-c.outflow, 0) * u * v)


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


def observation(c: Component, u: Expr, q: Expr, dx: ufl.Measure) -> Form:
    """Return ∫ χ u q, where χ is 1 in the observed region and 0 outside."""
    return _NOTHING if c.part.target is None else c.observed * u * q * dx


def final_observation(c: Component, u: Expr, q: Expr) -> Form:
    """Return w ∫_T u q."""
    if c.terminal_target is None:
        return _NOTHING
    return c.on_face("end", c.terminal_weight * u * q, c.ds_data)


def tracking(c: Component, u: Expr) -> Form:
    """Return ½ ∫ χ (u − u_Q)² + w/2 ∫_T (u − u_T)²."""
    error, miss = u - c.target, u - (0 if c.terminal_target is None else c.terminal_target)
    return observation(c, error / 2, error, c.dx_data) + final_observation(c, miss / 2, miss)
