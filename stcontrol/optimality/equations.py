"""The state equation, its adjoint and their derivative, derived by hand. `control` gives z.

    A(u, v) = ∫ (∂t u + β·∇x u) v + κ∇x u·∇x v + ∫₀ u v + ∫_Σ α u v

    state     A(u, v) + ∫ R(u) v − z v                  = ∫ f v + ∫₀ u₀ v + ∫_Σ flux v
    adjoint   A(q, p) + ∫ R′(u) p q − χ u q − w ∫_T u q = −∫ χ u_Q q − w ∫_T u_T q

The schemes share these forms, and differ in their `pins` and in `upwind`'s test functions.
"""

from ufl import Form, max_value
from ufl.core.expr import Expr

from ..problem.problem import Dirichlet
from . import terms
from .coefficients import Coefficients
from .unknowns import Unknowns


def heat(k: Coefficients, u: Expr, v: Expr) -> Form:
    """Return A(u, v). The adjoint swaps the arguments."""
    transport = terms.convection(k, u, v) + terms.diffusion(k, u, v)
    return terms.evolution(k, u, v) + transport + terms.exchange(k, u, v)


def state_form(k: Coefficients, u: Expr, z: Expr, v: Expr) -> Form:
    """Return the left side of the state equation."""
    value, _, _ = k.reaction(u)
    return heat(k, u, v) + terms.reaction(k, value, v) - k.control.force(z, v)


def state_loads(k: Coefficients, v: Expr) -> dict[str, Form]:
    """Return the right side of the state equation, one term for each datum."""
    walls = [wall for wall in k.walls if not isinstance(wall.condition, Dirichlet)]
    fluxes = {f"{wall.name} flux": terms.wall_flux(k, wall, v) for wall in walls}
    return {"source": terms.source(k, v), "initial": terms.initial_value(k, v), **fluxes}


def adjoint_form(k: Coefficients, u: Expr, p: Expr, q: Expr) -> Form:
    """Return the left side of the adjoint equation."""
    _, slope, _ = k.reaction(u)
    observed = terms.observation(k, u, q, k.dx) + terms.final_observation(k, u, q)
    return heat(k, q, p) + terms.reaction(k, slope * q, p) - observed


def adjoint_loads(k: Coefficients, q: Expr) -> dict[str, Form]:
    """Return the right side of the adjoint equation, one term for each datum."""
    return {
        "target": -terms.observation(k, k.target, q, k.dx_data),
        "terminal_target": -terms.final_observation(k, k.terminal_target, q),
    }


def derivative(
    k: Coefficients, at: Unknowns, gain: Expr, trial: Unknowns, test: Unknowns, damping: Expr
) -> Form:
    """Return the generalised derivative of both equations, in which δz = −gain δp̄.

    `damping` is (θ, σ), which tame a step far from a solution. The curvature χ − R″(u) p makes up
    the share θ of what it lacks to χ/2, and gains σ. Zeros give the exact derivative.
    """
    (u, p), (du, dp), (v, q) = at, trial, test
    _, slope, bend = k.reaction(u)
    exact = k.observed - bend * k.tested(p)
    curvature = exact + damping[0] * max_value(k.observed / 2 - exact, 0) + damping[1]
    state = heat(k, du, v) + terms.reaction(k, slope * du, v) + k.control.block(gain, dp, v)
    adjoint = heat(k, q, dp) + terms.reaction(k, slope * q, dp) - curvature * du * q * k.dx_reaction
    return state + adjoint - terms.final_observation(k, du, q)
