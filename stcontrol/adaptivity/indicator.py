"""The residual error indicator of the coupled state and adjoint equations.

On a cell τ with diameter h, each equation has η² = h² ‖residual‖²_τ + h ‖jump‖²_∂τ. The jump is
that of nₓ·κ∇ₓ across an inner facet, the residual of the wall condition on a Neumann or Robin wall,
and zero elsewhere. The indicator is √((η²_state + η²_adjoint / ρ) / κ), since p is about √ρ times
u. κ is taken at the centre of τ, and as a divisor it is its least eigenvalue.
"""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from ..backend.numbering import cell_facets, owned_cells
from ..errors import InputError
from ..mesh.calculus import spatial_gradient, time_derivative
from ..mesh.domain import Domain
from ..mesh.functions import field
from ..mesh.simplices import Array
from ..mesh.snapshot import as_computed
from ..optimality.coefficients import Coefficients
from ..problem.posing import posed
from ..problem.problem import Dirichlet, Problem
from ..results.solution import Solution, check_solution


def error_indicator(problem: Problem, solution: Solution) -> fd.Function:
    """Return the indicator η of each cell, as a DG0 Function. The estimate is √(Σ η²)."""
    check_solution(solution)
    u, p, z = map(as_computed, (solution.state, solution.adjoint, solution.control))
    with posed(problem, u.function_space().mesh()) as (problem, domain, _):
        k = Coefficients(problem, domain)
        h = fd.Function(domain.dg0).interpolate(fd.CellDiameter(domain.mesh))
        fields, transport = [u, p], k.transport
        jumps = squared_jumps(domain, fields, transport.cellwise) @ [1, 1 / problem.rho]
        squares = fd.assemble(_residuals(k, u, p, z, h)).dat.data_ro + h.dat.data_ro * jumps
        if domain.anywhere(~np.isfinite(squares)):
            raise InputError("the error indicator is NaN or infinite: so is a datum or a field")
        return field(domain.dg0, np.sqrt(squares / transport.least), "error indicator")


def squared_jumps(domain: Domain, fields: Sequence[fd.Function], diffusion: Expr) -> Array:
    """Return ∫ [nₓ·κ∇ₓw]² over the inner facets of each owned cell, in a column for each field.

    An integral over dS gives the same, but Firedrake takes five times as long to set that up.
    """
    mesh, axes = domain.mesh, domain.dimension + 1
    inverse = ufl.JacobianInverse(mesh)
    rows = [inverse[i, :] for i in range(axes)]
    # Each facet's normal times its area is a multiple of a barycentric coordinate's gradient.
    normals = [axes * fd.CellVolume(mesh) * row for row in (-sum(rows[1:], rows[0]), *rows)]
    flows = [diffusion * spatial_gradient(w) for w in fields]
    fluxes = [[sum(n[i] * flow[i] for i in range(axes - 1)) for n in normals] for flow in flows]
    table = ufl.as_matrix([[ufl.sqrt(ufl.dot(n, n)) for n in normals], *fluxes])
    space = fd.TensorFunctionSpace(mesh, "DG", 0, shape=table.ufl_shape)
    values = fd.Function(space).interpolate(table).dat.data_ro_with_halos

    facets, owned = cell_facets(mesh).astype(np.int64), slice(owned_cells(mesh))
    weights = (np.bincount(facets.ravel()) == 2)[facets[owned]] / values[owned, 0]
    jumps = (np.bincount(facets.ravel(), values[:, i + 1].ravel()) for i in range(len(fields)))
    return np.column_stack([np.sum(weights * jump[facets[owned]] ** 2, axis=1) for jump in jumps])


def _residuals(k: Coefficients, u: Expr, p: Expr, z: Expr, h: fd.Function) -> ufl.Form:
    mesh = k.domain.mesh
    cell = fd.TestFunction(k.domain.dg0)
    *space, lean = fd.FacetNormal(mesh)
    normal, diffusion = ufl.as_vector(space), k.transport.cellwise
    # The adjoint's terms in ∂t q and ∇ₓq are integrated by parts, which leaves `outflow` on a wall.
    state_rate, adjoint_rate, outflow = time_derivative(u), time_derivative(p), lean
    if (velocity := k.transport.velocity) is not None:
        state_rate += ufl.dot(velocity, spatial_gradient(u))
        adjoint_rate += sum((component * p).dx(i) for i, component in enumerate(velocity))
        outflow += ufl.dot(velocity, normal)

    def weighed(state: Expr, adjoint: Expr) -> Expr:
        return state**2 + adjoint**2 / fd.Constant(k.problem.rho)

    reaction, slope, _ = k.reaction(u)
    source = k.source
    inside = weighed(
        z + source - state_rate - reaction,
        k.observed * (u - k.target) + adjoint_rate - slope * p,
    )
    form = h**2 * inside * cell * k.dx_data
    upright = ufl.sqrt(ufl.dot(normal, normal))
    for wall in k.walls:
        if not isinstance(wall.condition, Dirichlet):
            flux, alpha = (k.wall_datum(wall, name) for name in ("flux", "alpha"))
            misfits = (
                given - upright * alpha * w - ufl.dot(diffusion * spatial_gradient(w), normal)
                for w, given in ((u, upright * flux), (p, -outflow * p))
            )
            form += k.along(wall, h * weighed(*misfits) * cell)
    return form
