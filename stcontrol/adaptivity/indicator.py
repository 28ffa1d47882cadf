"""The residual error indicator of the coupled state and adjoint equations.

On a cell τ with diameter h, each equation has η² = h² ‖residual‖²_τ + h ‖jump‖²_∂τ. The jump is
that of nₓ·κ∇ₓ across an inner facet, the residual of the wall condition on a Neumann or Robin wall,
and zero elsewhere. The indicator is √((η²_state + η²_adjoint / ρ) / κ), since p is about √ρ times
u. κ is taken at the centre of τ, and as a divisor it is its least eigenvalue. That is for the
equation divided by its mean capacity. A system sums it over its components, each in its own size.
One without diffusion takes the others' least κ/c. A sensor loads p along a line, which has no norm
in L², so it shows in the jumps alone.
"""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from ..backend.numbering import cell_nodes, owned_cells
from ..errors import InputError
from ..mesh.arrays.simplices import Array
from ..mesh.arrays.stars import Stars
from ..mesh.calculus import apart, hat_gradients, joined, spatial_gradient, time_derivative, upright
from ..mesh.domain import Domain
from ..mesh.functions import field, is_facetwise
from ..mesh.snapshot import as_computed
from ..optimality.coefficients import Coefficients
from ..optimality.component import Component
from ..optimality.controls.initial import FirstFacets
from ..optimality.controls.wall import WallFacets
from ..optimality.costs.density import Density
from ..optimality.laws import Laws, outflow
from ..optimality.transport import Transport
from ..problem.posing import posed
from ..problem.problem import Problem, controls, with_own
from ..results.solution import Solution, check_solution


def error_indicator(problem: Problem, solution: Solution) -> fd.Function:
    """Return the indicator η of each cell, as a DG0 Function. The estimate is √(Σ η²)."""
    check_solution(solution)
    u, p = map(as_computed, (solution.state, solution.adjoint))
    z = [entry for own in solution.controls for entry in apart(as_computed(own.control))]
    with posed(problem, u.function_space().mesh()) as (problem, domain, _):
        _check_match(problem, solution)
        k = Coefficients(with_own(problem, sparsity="spacetime"), domain)
        h = fd.Function(domain.dg0).interpolate(fd.CellDiameter(domain.mesh))
        squares, (values, jacobian, _) = np.zeros(owned_cells(domain.mesh)), k.whole_reaction(u)
        in_cells, on_walls = _of_controls_and_costs(k, u, p, z)
        if solution.multiplier is not None:
            for row, density in zip(in_cells, apart(as_computed(solution.multiplier)), strict=True):
                row[1] += density
        transports = k.transports(u.dat.data_ro.ravel() - k.nodal_offset)
        laws = list(zip(k.each(u, p), k.whole_laws(u), strict=True))
        for i, ((c, u_c, p_c), now) in enumerate(zip(k.each(u, p), transports, strict=True)):
            size = k.sizes[i]
            weights = np.array(
                [1 / (size * k.forces[i]), size * k.forces[i] / k.control.effective_rho]
            )
            reaction = sum(row[i] * p_a for row, p_a in zip(jacobian, apart(p), strict=True))
            reaction += sum(_density(own.first[i], u_a, p_a) for (_, u_a, p_a), own in laws)
            force, feedback = in_cells[i]
            coupling = force - values[i], reaction - feedback, on_walls[i]
            form = _residuals(c, now, u_c, p_c, coupling, h, weights)
            own = fd.assemble(form).dat.data_ro
            if now.slowest:
                jumps = squared_jumps(domain, [u_c, p_c], now.cellwise) @ weights
                squares += (own + h.dat.data_ro * jumps) / now.least
            else:
                slowest = k.slowest_diffusion or domain.lengths[0] ** 2 / domain.lengths[-1]
                squares += own / (slowest * k.capacities[i])
        if domain.anywhere(~np.isfinite(squares)):
            raise InputError("the error indicator is NaN or infinite: so is a datum or a field")
        return field(domain.dg0, np.sqrt(squares), "error indicator")


def _of_controls_and_costs(k: Coefficients, u: Expr, p: Expr, z: list[Expr]) -> tuple[Any, Any]:
    """Return what they add to each component's two equations: in the cells, and on the walls."""
    in_cells, on_walls = np.zeros((2, len(k.components), 2), dtype=object)
    unknown = joined([u_c - c.offset for c, u_c in k.each(u)])
    for part, own in zip(k.control.operator.parts, z, strict=True):
        carrier = getattr(part.operator, "carrier", None)
        if isinstance(carrier, FirstFacets) or getattr(carrier, "sets_the_value", False):
            continue
        sums = on_walls if isinstance(carrier, WallFacets) else in_cells
        gain = factor = getattr(carrier, "gain_field", 1)
        if part.feedback is not None:
            values, jacobian, _ = part.feedback(unknown)
            gain = factor * values[0]
            for a, (of_gain, of_cost) in enumerate(zip(*jacobian, strict=True)):
                sums[a, 1] += own * (factor * of_gain * apart(p)[part.component] + of_cost)
        sums[part.component, 0] += gain * own
    for cost in k.objective.further:
        if isinstance(cost, Density) and not cost.given.final:
            sums, where = (on_walls, cost.on_wall) if cost.given.wall else (in_cells, 1)
            for a, slope in enumerate(cost.at(unknown).jacobian[0]):
                sums[a, 1] += where * slope
    return in_cells, on_walls


def _check_match(problem: Problem, solution: Solution) -> None:
    ours = problem.components, list(problem.controlled), [bool(k.walls) for k in controls(problem)]
    given = solution.parameters
    if ours != (
        given.get("components", 1),
        given.get("controlled", [0]),
        [is_facetwise(k.control) for k in solution.controls],
    ):
        raise InputError(
            "solution: it has other components or another kind of control than problem"
        )


def squared_jumps(domain: Domain, fields: Sequence[Expr], diffusion: Expr) -> Array:
    """Return ∫ [nₓ·κ∇ₓw]² over the inner facets of each owned cell, in a column for each field.

    An integral over dS gives the same, but takes five times as long, and d = 3 has none.
    """
    mesh, axes = domain.mesh, domain.dimension + 1
    # Each facet's normal times its area is a multiple of a barycentric coordinate's gradient.
    gradients = hat_gradients(mesh)
    normals = [axes * fd.CellVolume(mesh) * gradients[i, :] for i in range(axes + 1)]
    flows = [diffusion * spatial_gradient(w) for w in fields]
    fluxes = [[sum(n[i] * flow[i] for i in range(axes - 1)) for n in normals] for flow in flows]
    table = ufl.as_matrix([[ufl.sqrt(ufl.dot(n, n)) for n in normals], *fluxes])
    space = fd.TensorFunctionSpace(mesh, "DG", 0, shape=table.ufl_shape)
    values = fd.Function(space).interpolate(table).dat.data_ro_with_halos

    owned, corners = slice(owned_cells(mesh)), cell_nodes(domain.p1, with_halo=True)
    twins = Stars(corners, len(domain.vertices()), domain.comm).twins()[owned]
    cells, sides = np.divmod(twins, axes + 1)
    weights = (twins >= 0) / values[owned, 0]
    jumps = (values[owned, i] + values[cells, i, sides] for i in range(1, 1 + len(fields)))
    return np.column_stack([np.sum(weights * jump**2, axis=1) for jump in jumps])


def _rate(laws: Laws, u: Expr) -> Expr:
    """Return c ∂t u + β·∇ₓu."""
    rate = 0 if laws.capacity is None else laws.capacity * time_derivative(u)
    return rate if laws.velocity is None else rate + ufl.dot(laws.velocity, spatial_gradient(u))


def _density(laws: Laws, u: Expr, p: Expr) -> Expr:
    """Return the integrand of T(L; u, p)."""
    if laws.diffusion is None:
        return _rate(laws, u) * p
    return _rate(laws, u) * p + ufl.dot(laws.diffusion * spatial_gradient(u), spatial_gradient(p))


def _residuals(
    k: Component,
    now: Transport,
    u: Expr,
    p: Expr,
    coupling: tuple[Expr, Expr, Any],
    h: Expr,
    weights: Array,
) -> ufl.Form:
    """`coupling` is what z − R gives this component, its share of R′ and L′, and z's fluxes."""
    mesh, (force, reaction, control), scales = k.domain.mesh, coupling, fd.Constant(weights)
    cell = fd.TestFunction(k.domain.dg0)
    *space, _ = fd.FacetNormal(mesh)
    normal, diffusion = ufl.as_vector(space), now.cellwise
    # The adjoint's terms in ∂t q and ∇ₓq are integrated by parts, which leaves `outflow` on a wall.
    state_rate, adjoint_rate = _rate(now.laws, u), time_derivative(now.capacity * p)
    if now.velocity is not None:
        adjoint_rate += sum((component * p).dx(i) for i, component in enumerate(now.velocity))

    unknown = u - k.offset

    def weighed(state: Expr, adjoint: Expr) -> Expr:
        return scales[0] * state**2 + scales[1] * adjoint**2

    inside = weighed(
        force + k.source - state_rate, k.observed * (unknown - k.target) + adjoint_rate - reaction
    )
    form = h**2 * inside * cell * k.dx_data
    for wall in k.walls:
        if not wall.has_value:
            flux, alpha = (k.wall_datum(wall, name) for name in ("flux", "alpha"))
            rate, slope, _ = k.wall_reaction(wall, unknown)
            given = (
                upright(mesh) * (flux + control[0] - rate - alpha * unknown),
                upright(mesh) * (control[1] - (slope + alpha) * p) - outflow(now.laws, mesh) * p,
            )
            misfits = (
                load - ufl.dot(diffusion * spatial_gradient(w), normal)
                for w, load in zip((u, p), given, strict=True)
            )
            form += k.on_facets(wall, h * weighed(*misfits) * cell)
    return form
