"""The state equation, its adjoint and their derivative, derived by hand. `control` gives z.

    A(u, v) = ∫ (∂t u + β·∇x u) v + κ∇x u·∇x v + ∫₀ u v + ∫_Σ α u v

    state     A(u, v) + ∫ R(u) v + ∫_Σ r(u) v − B z v  = ∫ f v + ∫₀ u₀ v + ∫_Σ flux v
    adjoint   A(q, p) + ∫ p R′(u) q + ∫_Σ p r′(u) q − ∫ χ u q − w ∫_T u q = −∫ χ u_Q q − w ∫_T u_T q

In a system each term is a sum over the components c, and R′ is a matrix. The schemes share these
forms, and differ in their `pins` and in `upwind`'s test functions. In the code u is measured from
its `offset` g. That moves A(g, v) and the observation of g to the right sides.
"""

from collections.abc import Iterable, Sequence

from ufl import Form, max_value
from ufl.classes import Zero
from ufl.core.expr import Expr

from ..mesh.calculus import apart
from ..problem.conditions import Dirichlet
from . import terms
from .coefficients import Coefficients
from .component import Component
from .unknowns import Unknowns


def heat(c: Component, u: Expr, v: Expr) -> Form:
    """Return A(u, v). The adjoint swaps the arguments."""
    transport = terms.convection(c, u, v) + terms.diffusion(c, u, v)
    return terms.evolution(c, u, v) + transport + terms.exchange(c, u, v)


def state_form(k: Coefficients, u: Expr, z: Expr, v: Expr) -> Form:
    """Return the left side of the state equation."""
    own = (
        heat(c, u_c, v_c) + terms.reaction(c, rate, v_c) + terms.wall_reaction(c, u_c, 0, v_c)
        for (c, u_c, v_c), rate in zip(k.each(u, v), k.reaction(u).values, strict=True)
    )
    return _sum(own) - k.control.force(z, v)


def linearised(k: Coefficients, u: Expr, du: Expr, v: Expr) -> Form:
    """Return the derivative of that by u, along δu. The adjoint takes (q, p) for (δu, v)."""
    return _sum(
        heat(c, du_c, v_c)
        + terms.reaction(c, _dot(slopes, apart(du)), v_c)
        + terms.wall_reaction(c, u_c, 1, du_c * v_c)
        for (c, u_c, du_c, v_c), slopes in zip(k.each(u, du, v), k.reaction(u).slopes, strict=True)
    )


def adjoint_form(k: Coefficients, u: Expr, p: Expr, q: Expr) -> Form:
    """Return the left side of the adjoint equation."""
    observed = (
        terms.observation(c, u_c, q_c, c.dx) + terms.final_observation(c, u_c, q_c)
        for c, u_c, q_c in k.each(u, q)
    )
    return linearised(k, u, q, p) - _sum(observed)


def state_loads(c: Component, v: Expr) -> dict[str, Form]:
    """Return the right side of one component's state equation, one term for each datum."""
    walls = [wall for wall in c.walls if not isinstance(wall.condition, Dirichlet)]
    fluxes = {f"{wall.name} flux": terms.wall_flux(c, wall, v) for wall in walls}
    fluxes |= {f"{k.name} value": terms.inflow(c, k, c.wall_datum(k, "value"), v) for k in c.inlets}
    loads = {"source": terms.source(c, v), "initial": terms.initial_value(c, v), **fluxes}
    return loads | {"offset": -terms.of_the_offset(c, v)}


def adjoint_loads(c: Component, q: Expr) -> dict[str, Form]:
    """Return the right side of one component's adjoint equation, one term for each datum."""
    return {
        "target": -terms.observation(c, c.target, q, c.dx_data),
        "terminal_target": -terms.final_observation(c, c.terminal_target, q),
    }


def state_residual(k: Coefficients, u: Expr, z: Expr, v: Expr) -> Form:
    """Return the left side of the state equation less its right."""
    loads = (form for c, v_c in k.each(v) for form in state_loads(c, v_c).values())
    return state_form(k, u, z, v) - _sum(loads)


def adjoint_residual(k: Coefficients, u: Expr, p: Expr, q: Expr) -> Form:
    """Return the left side of the adjoint equation less its right."""
    loads = (form for c, q_c in k.each(q) for form in adjoint_loads(c, q_c).values())
    return adjoint_form(k, u, p, q) - _sum(loads)


def derivative(
    k: Coefficients, at: Unknowns, gain: Expr, trial: Unknowns, test: Unknowns, damping: Expr
) -> Form:
    """Return the generalised derivative of both equations, in which δz = −gain δp̄.

    `damping` is θ, σ and the sizes of the components. It tames a step far from a solution. The
    curvature χ − p R″(u) makes up the share θ of what it lacks to χ/2, and gains σ. In a system
    that goes by Gershgorin's circles. θ = σ = 0 gives the exact derivative.
    """
    (u, p), (du, dp), (v, q), (theta, sigma, *sizes) = at, trial, test, damping
    bends, tested = k.reaction(u).bends, [c.tested(p_c) for c, p_c in k.each(p)]
    form = linearised(k, u, du, v) + k.control.block(gain, dp, v) + linearised(k, u, q, dp)
    for a, (c, u_c, p_c, du_c, q_c) in enumerate(k.each(u, p, du, q)):
        row = [-_dot([bend[a][b] for bend in bends], tested) for b in range(len(sizes))]
        exact = row[a] + c.observed
        others = sum(abs(row[b]) * size / sizes[a] for b, size in enumerate(sizes) if b != a)
        row[a] = (
            exact + theta * max_value(c.observed / 2 - exact + others, 0) + sigma / sizes[a] ** 2
        )
        form -= _dot(row, apart(du)) * q_c * c.dx_reaction + terms.final_observation(c, du_c, q_c)
        for wall in c.reacting_walls:
            bend = p_c * c.wall_reaction(wall, u_c)[2]
            form += c.on_wall(wall, (bend - theta * max_value(bend, 0)) * du_c * q_c)
    return form


def _dot(first: Sequence[Expr], second: Sequence[Expr]) -> Expr:
    return sum((a * b for a, b in zip(first, second, strict=True)), Zero())


def _sum(forms: Iterable[Form]) -> Form:
    return sum(forms, Form([]))
