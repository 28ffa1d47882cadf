"""The state equation, its adjoint and their derivative, derived by hand. `controls` gives z.

    T(L; u, v) = ∫ (c ∂t u + β·∇x u) v + κ∇x u·∇x v,   for the laws L = (c, β, κ)
    A(L; u, v) = T(L; u, v) + ∫₀ c₀ u v + ∫_Σ α u v

    state     A(L(u); u, v) + ∫ R(u) v + ∫_Σ r(u) v − B(u) z v  = ∫ f v + ∫₀ c₀ u₀ v + ∫_Σ flux v
    adjoint   A(L(u); q, p) + T(L′(u) q; u, p) + ∫ p R′(u) q + ∫_Σ p r′(u) q
                  − (B′(u) q) z p  = j′(u) q + ∫ z h′(u) q

c₀ is c(u₀). For a c that depends on u, ∫₀ (c̄(u) − c₀)(u − u₀) v joins T, so that the jump at the
first time costs its enthalpy. c̄ is the mean of c between u₀ and u.

j is the sum of the `costs`, which for the paper is ½ ∫ (u − u_Q)². In a system each
term is a sum over the components, and R′ and L′ have an entry for each. The schemes share these
forms, and differ in their `pins` and in `upwind`'s test functions. In the code u is measured from
its `offset` g, which for a law that does not depend on u moves A(g, v) to the right side.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any

from ufl import Form, max_value
from ufl.classes import Zero
from ufl.core.expr import Expr

from ..mesh.calculus import apart, joined
from ..problem.conditions import Dirichlet
from . import terms
from .coefficients import Coefficients, Reaction
from .component import Component
from .controls import forms
from .laws import along
from .unknowns import Unknowns


def heat(c: Component, u: Expr, v: Expr) -> Form:
    """Return A(u, v) for the laws that do not depend on u. The adjoint swaps the arguments."""
    transport = terms.convection(c, u, v) + terms.diffusion(c, u, v)
    return terms.evolution(c, u, v) + transport + terms.exchange(c, u, v)


def state_form(k: Coefficients, u: Expr, z: Expr, v: Expr) -> Form:
    """Return the left side of the state equation."""
    own = (
        heat(c, u_c, v_c) + terms.reaction(c, rate, v_c) + terms.wall_reaction(c, u_c, 0, v_c)
        for (c, u_c, v_c), rate in zip(k.each(u, v), k.reaction(u).values, strict=True)
    )
    varying = (term(laws.values, w, v_c) for term, laws, w, v_c in _quasilinear(k, u, v))
    return _sum(own) + _sum(varying) - forms.force(k.control.operator, u, z, v)


def linearised(k: Coefficients, u: Expr, z: Expr, du: Expr, v: Expr) -> Form:
    """Return the derivative of that by u, along δu. The adjoint takes (q, p) for (δu, v)."""
    by_control = forms.force_by_state(k.control.operator, u, z, du, v)
    return (
        linearised_laws(k, u, du, v)
        - by_control
        + _sum(
            heat(c, du_c, v_c)
            + terms.reaction(c, dot(row, apart(du)), v_c)
            + terms.wall_reaction(c, u_c, 1, du_c * v_c)
            for (c, u_c, du_c, v_c), row in zip(
                k.each(u, du, v), k.reaction(u).jacobian, strict=True
            )
        )
    )


def linearised_laws(k: Coefficients, u: Expr, du: Expr, v: Expr) -> Form:
    """Return T(L; δu, v) + T(L′δu; u, v), for the laws that depend on u."""
    return _sum(
        term(laws.values, du_c, v_c) + term(along(laws.first, du), w, v_c)
        for term, laws, w, du_c, v_c in _quasilinear(k, u, du, v)
    )


def curvature_of_laws(k: Coefficients, u: Expr, p: Expr, du: Expr, q: Expr) -> Form:
    """Return T(L″δu q; u, p) + T(L′δu; q, p) + T(L′q; δu, p)."""
    return _sum(
        term(along([along(row, du) for row in laws.second], q), w, p_c)
        + term(along(laws.first, du), q_c, p_c)
        + term(along(laws.first, q), du_c, p_c)
        for term, laws, w, p_c, du_c, q_c in _quasilinear(k, u, p, du, q)
    )


def adjoint_form(k: Coefficients, u: Expr, p: Expr, z: Expr, q: Expr) -> Form:
    """Return the adjoint equation's terms in u or p, but for the costs on arrays."""
    costs = k.objective.derivative(u, q) + forms.cost_by_state(k.control.operator, u, z, q)
    return linearised(k, u, z, q, p) - costs


def state_loads(c: Component, v: Expr) -> dict[str, Form]:
    """Return the right side of one component's state equation, one term for each datum."""
    walls = [wall for wall in c.walls if not isinstance(wall.condition, Dirichlet)]
    fluxes = {f"{wall.name} flux": terms.wall_flux(c, wall, v) for wall in walls}
    fluxes |= {f"{k.name} value": terms.inflow(c, k, c.wall_datum(k, "value"), v) for k in c.inlets}
    loads = {"source": terms.source(c, v), "initial": terms.initial_value(c, v), **fluxes}
    return loads | {"offset": -terms.of_the_offset(c, v)}


def state_residual(k: Coefficients, u: Expr, z: Expr, v: Expr) -> Form:
    """Return the left side of the state equation less its right."""
    loads = (form for c, v_c in k.each(v) for form in state_loads(c, v_c).values())
    return state_form(k, u, z, v) - _sum(loads)


def first_jump(k: Coefficients, u: Expr, z: Expr) -> Expr:
    """Return by how much u misses its initial value, to which a control may add."""
    jumps = [u_c - c.initial for c, u_c in k.each(u)]
    for c, added in forms.initial_values(k.control.operator, u, z):
        jumps[c] -= added
    return joined(jumps)


def adjoint_residual(k: Coefficients, u: Expr, p: Expr, z: Expr, q: Expr) -> Form:
    """Return the left side of the adjoint equation less its right."""
    form = adjoint_form(k, u, p, z, q) + _sum(k.objective.loads(q).values())
    return form - _sum(cost.derivative(u, q) for cost in k.objective.on_arrays)


def derivative(
    k: Coefficients,
    at: Unknowns,
    z: Expr,
    slope: Expr,
    trial: Unknowns,
    test: Unknowns,
    damping: Expr,
) -> Form:
    """Return the generalised derivative of both equations, in which δz = −slope δp̄.

    `damping` is θ, σ and the sizes of the components, as `reaction_curvature` takes them. The
    curvature of the laws and of the control's gain has no sign at a point, so the share θ of it is
    left out, as by Gauss–Newton.
    """
    u, p = at
    du, dp = trial
    v, q = test
    form = linearised(k, u, z, du, v) + forms.block(k.control.operator, u, slope, dp, v)
    form += forms.mixed(k.control.operator, at, z, slope, trial, test, 1 - damping[0])
    form += linearised(k, u, z, q, dp) - k.objective.curvature(u, du, q)
    form += curvature_of_laws(k, u, kept(p, damping), du, q)
    form -= k.objective.lack_of_convexity(
        u, joined([damping[0] * w for w in apart(du)]), q, list(damping)[2:]
    )
    tested = [c.tested(p_c) for c, p_c in k.each(p)]
    convexity = list(map(k.objective.convexity, range(len(tested))))
    rows = reaction_curvature(k.reaction(u), tested, convexity, damping)
    for (c, u_c, p_c, du_c, q_c), row in zip(k.each(u, p, du, q), rows, strict=True):
        form -= c.in_cells(dot(row, apart(du)) * q_c)
        for wall in c.reacting_walls:
            curvature = p_c * c.wall_reaction(wall, u_c)[2]
            form += c.on_wall(wall, (curvature - damping[0] * max_value(curvature, 0)) * du_c * q_c)
    return form


def reaction_curvature(
    reaction: Reaction, p: Sequence[Expr], convexity: Sequence[Expr], damping: Expr
) -> list[list[Expr]]:
    """Return the matrix −p R″(u), damped to tame a step far from a solution.

    Beside the costs' `convexity` χ, it makes up the share θ of what χ − p R″ lacks to χ/2, and
    gains σ. In a system that goes by Gershgorin's circles. θ = σ = 0 gives the exact matrix.
    """
    theta, sigma, *sizes = damping
    rows = []
    for a, chi in enumerate(convexity):
        row = [-dot([matrix[a][b] for matrix in reaction.hessian], p) for b in range(len(p))]
        others = sum(abs(row[b]) * size / sizes[a] for b, size in enumerate(sizes) if b != a)
        row[a] += theta * max_value(others - row[a] - chi / 2, 0) + sigma / sizes[a] ** 2
        rows.append(row)
    return rows


def kept(p: Expr, damping: Expr) -> Expr:
    """Return (1 − θ) p."""
    return joined([(1 - damping[0]) * p_c for p_c in apart(p)])


def dot(first: Sequence[Expr], second: Sequence[Expr]) -> Expr:
    """Return the sum of the products. Unlike UFL's, it drops the terms that are zero."""
    return sum((a * b for a, b in zip(first, second, strict=True)), Zero())


def _quasilinear(k: Coefficients, u: Expr, *fields: Expr) -> Iterator[tuple[Any, ...]]:
    """Yield each term T with its laws L(u), with what they multiply, and the fields' entries."""
    for (c, u_c, *own), laws, first in zip(
        k.each(u, *fields), k.laws(u), k.first_laws(u), strict=True
    ):
        yield partial(terms.transport, c), laws, c.offset + u_c, *own
        yield partial(terms.jump, c), first, u_c - c.initial, *own


def _sum(each: Iterable[Form]) -> Form:
    return sum(each, Form([]))
