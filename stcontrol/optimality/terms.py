"""Each term of the equations and of J, as UFL. `k` holds the problem's data on the mesh.

∫ is over Q, ∫₀ and ∫_T over its faces at the first and the last time, and ∫_Σ over its wall. A term
that the problem does not have is the empty form. `k.tested(v)` is v itself, but in "upwind".
"""

import firedrake as fd
import ufl
from ufl import Form, dot
from ufl.core.expr import Expr

from ..mesh.calculus import spatial_gradient, time_derivative
from ..mesh.functions import field
from ..problem.problem import Robin
from .coefficients import Coefficients
from .walls import Wall

_NOTHING = Form([])


def evolution(k: Coefficients, u: Expr, v: Expr) -> Form:
    """Return ∫ ∂t u v + ∫₀ u v."""
    return time_derivative(u) * k.tested(v) * k.dx + k.on_face("start", u * v, k.ds)


def convection(k: Coefficients, u: Expr, v: Expr) -> Form:
    """Return ∫ β·∇ₓu v."""
    if k.transport.velocity is None:
        return _NOTHING
    return dot(k.transport.velocity, spatial_gradient(u)) * k.tested(v) * k.dx_data


def diffusion(k: Coefficients, u: Expr, v: Expr) -> Form:
    """Return ∫ κ∇ₓu·∇ₓv."""
    dx = k.dx if k.transport.is_uniform else k.dx_data
    return dot(k.transport.diffusion * spatial_gradient(u), spatial_gradient(v)) * dx


def exchange(k: Coefficients, u: Expr, v: Expr) -> Form:
    """Return ∫_Σ α u v, over the Robin walls."""
    walls = [wall for wall in k.walls if isinstance(wall.condition, Robin)]
    return sum((k.on_wall(wall, k.wall_datum(wall, "alpha") * u * v) for wall in walls), _NOTHING)


def reaction(k: Coefficients, rate: Expr, v: Expr) -> Form:
    """Return ∫ rate v, where the rate is R(u) or comes from its derivatives."""
    return rate * k.tested(v) * k.dx_reaction


def source(k: Coefficients, v: Expr) -> Form:
    """Return ∫ f v."""
    return k.source * k.tested(v) * k.dx_data


def initial_value(k: Coefficients, v: Expr) -> Form:
    """Return ∫₀ u₀ v."""
    return k.on_face("start", k.initial * v, k.ds_data)


def wall_flux(k: Coefficients, wall: Wall, v: Expr) -> Form:
    """Return ∫_Σ flux v, over one Neumann or Robin wall."""
    return k.on_wall(wall, k.wall_datum(wall, "flux") * v)


def observation(k: Coefficients, u: Expr, q: Expr, dx: ufl.Measure) -> Form:
    """Return ∫ χ u q, where χ is 1 in the observed region and 0 outside."""
    return k.observed * u * q * dx


def final_observation(k: Coefficients, u: Expr, q: Expr) -> Form:
    """Return w ∫_T u q."""
    if k.terminal_target is None:
        return _NOTHING
    return k.on_face("end", k.terminal_weight * u * q, k.ds_data)


def tracking(k: Coefficients, u: Expr) -> Form:
    """Return ½ ∫ χ (u − u_Q)² + w/2 ∫_T (u − u_T)²."""
    miss = u - (0 if k.terminal_target is None else k.terminal_target)
    return k.observed * (u - k.target) ** 2 / 2 * k.dx_data + final_observation(k, miss / 2, miss)


def control_cost(k: Coefficients, z: Expr) -> Form:
    """Return ρ/2 ‖z‖² + ‖μ z‖_L¹. `Control.cost` is the same on arrays."""
    mu = k.control.mu
    mu = fd.Constant(mu) if isinstance(mu, float) else field(k.control.space, mu)
    return (fd.Constant(k.control.rho) / 2 * z**2 + mu * abs(z)) * k.control.dx
