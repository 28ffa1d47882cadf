"""The residual error indicator of the coupled state and adjoint equations.

On a cell τ with diameter h, each equation has η² = h² ‖residual‖²_τ + h ‖jump‖²_∂τ. The jump is
that of nₓ·∇ₓ across an inner facet, the residual of the wall condition on a Neumann or Robin wall,
and zero elsewhere. The indicator is √(η²_state + η²_adjoint / ρ), since p is about √ρ times u.
"""

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import stop_annotating
from ufl.core.expr import Expr

from .errors import InputError
from .mesh.domain import Domain
from .optimality import Forms, spatial_gradient, time_derivative
from .problem import Dirichlet, Problem, Robin, check_problem
from .solution import Solution, check_solution
from .walls import find_walls


def error_indicator(problem: Problem, solution: Solution) -> fd.Function:
    """Return the indicator η of each cell, as a DG0 Function. The estimate is √(Σ η²)."""
    check_problem(problem)
    check_solution(solution)
    with stop_annotating():
        domain = Domain.of(solution.state.function_space().mesh())
        forms = Forms(problem, domain, find_walls(problem, domain))
        squares = fd.assemble(_squares(forms, solution)).dat.data_ro
        if domain.anywhere(~np.isfinite(squares)):
            raise InputError("the error indicator is NaN or infinite: so is a datum or a field")
        indicator = fd.Function(domain.dg0, name="error indicator")
        indicator.dat.data[:] = np.sqrt(squares)
        return indicator


def _squares(forms: Forms, solution: Solution) -> ufl.Form:
    mesh, u, p = forms.domain.mesh, solution.state, solution.adjoint
    cell = fd.TestFunction(forms.domain.dg0)
    h = fd.Function(forms.domain.dg0).interpolate(fd.CellDiameter(mesh))
    normal = ufl.as_vector(list(fd.FacetNormal(mesh))[:-1])

    def weighed(state: Expr, adjoint: Expr) -> Expr:
        return state**2 + adjoint**2 / forms.rho

    reaction, slope, _ = forms.reaction(u)
    source = forms.datum("source", forms.problem.source)
    inside = weighed(
        solution.control + source - time_derivative(u) - reaction,
        u - forms.target + time_derivative(p) - slope * p,
    )
    # One normal serves both sides, so that the kernel works out one.
    jumps = (ufl.dot(ufl.jump(spatial_gradient(w)), normal("+")) for w in (u, p))
    form = h**2 * inside * cell * forms.dx_data
    form += 2 * ufl.avg(h * cell) * weighed(*jumps) * fd.dS(domain=mesh, degree=0)
    upright = ufl.sqrt(ufl.dot(normal, normal))
    for wall in forms.walls:
        if not isinstance(condition := wall.condition, Dirichlet):
            flux = forms.datum(f"{wall.name} flux", condition.flux)
            given = condition.alpha if isinstance(condition, Robin) else 0
            alpha = forms.datum(f"{wall.name} alpha", given)
            misfits = (
                upright * (datum - alpha * w) - ufl.dot(spatial_gradient(w), normal)
                for w, datum in ((u, flux), (p, 0))
            )
            form += forms.along(wall, h * weighed(*misfits) * cell)
    return form
