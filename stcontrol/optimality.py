"""The optimality system in UFL, derived by hand.

    state     ∫ ∂t u v + ∇x u·∇x v + R(u) v − z v    + ∫₀ u v = ∫ f v + ∫₀ u₀ v + ∫_Σ flux v
    adjoint   ∫ ∂t q p + ∇x p·∇x q + R′(u) p q − u q + ∫₀ p q = −∫ u_Q q
    control   z = Proj[a,b](−sign(p̄) max(|p̄| − μ, 0) / ρ)

∫₀ is over the face at the first time and p̄ is the mean of p over a cell. A Robin wall adds
∫_Σ α u v and ∫_Σ α p q. The schemes share these forms and differ in which rows are pinned.
"""

import sys
from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import NDArray
from ufl import Form, conditional, dot, max_value, min_value
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.core.expr import Expr

from . import data
from .mesh.domain import Domain
from .problem import Dirichlet, Problem, Robin, control_interval
from .walls import Wall

HUGE = sys.float_info.max / 4
"""Stands for infinity in a kernel, since Firedrake compiles them for finite numbers only."""
NO_FLOORS = (-HUGE, -HUGE)

# Firedrake's rules of degree 1, 2 and 5 are symmetric on tetrahedra. The others depend on the
# order of a cell's vertices, and so would make results depend on the number of MPI ranks.
_DEGREE = 5


def spatial_gradient(w: Expr) -> Expr:
    """Return ∇ₓw: the gradient without its last component, which is time."""
    *space, _ = ufl.grad(w)
    return ufl.as_vector(space)


def time_derivative(w: Expr) -> Expr:
    """Return ∂t w."""
    *_, time = ufl.grad(w)
    return time


def unconstrained_control(p_mean: Expr, rho: Expr, mu: Expr) -> Expr:
    """Return −sign(p̄) max(|p̄| − μ, 0) / ρ, which is exactly zero where |p̄| ≤ μ."""
    return (max_value(-p_mean - mu, 0) - max_value(p_mean - mu, 0)) / rho


class Forms:
    """The terms of one problem on one mesh.

    `dx_mean` is the midpoint rule. It, and interpolation into DG0, read a P1 function as its mean
    over each cell. The parameters are Constants, so that new values compile no new kernels.
    """

    def __init__(self, problem: Problem, domain: Domain, walls: Sequence[Wall]) -> None:
        self.problem, self.domain, self.walls = problem, domain, walls
        lower, upper = control_interval(problem)
        self.rho, self.mu = fd.Constant(problem.rho), fd.Constant(problem.mu)
        self.a, self.b = fd.Constant(max(lower, -HUGE)), fd.Constant(min(upper, HUGE))
        self.target = self.datum("target", problem.target)
        self.initial = data.evaluate("initial", problem.initial, x=domain.x)

        self.dx_mean = fd.dx(domain=domain.mesh, degree=1)
        self.dx = fd.dx(domain=domain.mesh, degree=2)
        self.dx_data = fd.dx(domain=domain.mesh, degree=_DEGREE)
        degree = estimate_total_polynomial_degree(self.reaction(fd.Function(domain.p1))[0])
        self.dx_reaction = self.dx if degree <= 1 else self.dx_data

    def datum(self, name: str, datum: data.Datum) -> Expr:
        """Return a function of (x, t), or a number, as UFL on this mesh."""
        return data.evaluate(name, datum, x=self.domain.x, t=self.domain.t)

    def reaction(self, u: Expr) -> tuple[Expr, Expr, Expr]:
        """Return R(u), R′(u) and R″(u)."""
        w = ufl.variable(u)
        value = data.evaluate("reaction", self.problem.reaction or 0, u=w)
        first = ufl.diff(value, w)
        return value, expand_derivatives(first), expand_derivatives(ufl.diff(first, w))

    def diffusion(self, u: Expr, v: Expr) -> Form:
        """Return ∫ ∇ₓu·∇ₓv + ∫_Σ α u v."""
        form = dot(spatial_gradient(u), spatial_gradient(v)) * self.dx
        for wall in self.walls:
            if isinstance(wall.condition, Robin):
                alpha = self.datum(f"{wall.name} alpha", wall.condition.alpha)
                form += self._on_wall(wall, alpha * u * v)
        return form

    def heat(self, u: Expr, v: Expr) -> Form:
        """Return ∫ ∂t u v + ∫₀ u v and the diffusion. The adjoint swaps the arguments."""
        return time_derivative(u) * v * self.dx + self._on_first_face(u * v) + self.diffusion(u, v)

    def state_form(self, u: Expr, z: Expr, v: Expr) -> Form:
        """Return the left side of the state equation."""
        reaction, _, _ = self.reaction(u)
        return self.heat(u, v) + reaction * v * self.dx_reaction - z * v * self.dx_mean

    def state_loads(self, v: Expr) -> dict[str, Form]:
        """Return the right side of the state equation, one term for each datum."""
        loads = {
            "source": self.datum("source", self.problem.source) * v * self.dx_data,
            "initial": self._on_first_face(self.initial * v),
        }
        for wall in self.walls:
            if not isinstance(wall.condition, Dirichlet):
                name = f"{wall.name} flux"
                loads[name] = self._on_wall(wall, self.datum(name, wall.condition.flux) * v)
        return loads

    def adjoint_form(self, u: Expr, p: Expr, q: Expr) -> Form:
        """Return the left side of the adjoint equation."""
        _, slope, _ = self.reaction(u)
        return self.heat(q, p) + slope * p * q * self.dx_reaction - u * q * self.dx

    def adjoint_load(self, q: Expr) -> Form:
        """Return the right side of the adjoint equation."""
        return -self.target * q * self.dx_data

    def assemble_loads(self) -> NDArray[np.float64]:
        """Return both right sides as columns, or raise with the name of a datum that is NaN."""
        domain = self.domain
        v, load = fd.TestFunction(domain.p1), np.zeros((domain.p1.node_set.size, 2))
        terms = [(0, *term) for term in self.state_loads(v).items()]
        for column, name, form in [(1, "target", self.adjoint_load(v)), *terms]:
            if form.arguments():  # UFL drops the test function of a term that is zero.
                load[:, column] += domain.finite(name, fd.assemble(form).dat.data_ro)
        if any(isinstance(wall.condition, Robin) for wall in self.walls):
            ones = fd.Function(domain.p1).assign(1)
            domain.finite("boundary alpha", fd.assemble(self.diffusion(ones, v)).dat.data_ro)
        return load

    def project_control(self, p_mean: Expr) -> Expr:
        """Return z = Proj[a,b](−sign(p̄) max(|p̄| − μ, 0) / ρ)."""
        return min_value(
            max_value(unconstrained_control(p_mean, self.rho, self.mu), self.a), self.b
        )

    def control_gain(self, p_mean: Expr) -> Expr:
        """Return −dz/dp̄, which is 1/ρ on the inactive sets and zero on the three active ones."""
        z = unconstrained_control(p_mean, self.rho, self.mu)
        # With μ = 0 the cells with p̄ = 0 are inactive, or Newton could not leave p = 0.
        switched_on = ufl.Or(ufl.gt(abs(p_mean), self.mu), ufl.eq(self.mu, 0))
        within = ufl.And(ufl.And(ufl.ge(z, self.a), ufl.le(z, self.b)), ufl.lt(self.a, self.b))
        return conditional(ufl.And(switched_on, within), 1 / self.rho, 0)

    def subgradient(self, p_mean: Expr, z: Expr) -> Expr:
        """Return λ ∈ ∂|z|: the sign of z, and Proj[−1,1](−p̄/μ) where z = 0.

        The projection alone is no subgradient where a bound keeps z away from zero.
        """
        at_zero = min_value(max_value(-p_mean / self.mu, -1), 1) if self.problem.mu else 0
        return conditional(ufl.eq(z, 0), at_zero, ufl.sign(z))

    def derivative(
        self, iterate: Expr, gain: Expr, trial: Expr, test: Expr, floors: Expr = NO_FLOORS
    ) -> Form:
        """Return the generalised derivative of both equations at `iterate` = (u, p).

        The control changes by δz = −gain δp̄. `floors` bound R′(u) and 1 − R″(u) p from below,
        which tames a step far from a solution. The default gives the exact derivative.
        """
        (u, p), (du, dp), (v, q) = iterate, trial, test
        _, slope, bend = self.reaction(u)
        slope, curvature = max_value(slope, floors[0]), max_value(1 - bend * p, floors[1])
        state = self.heat(du, v) + slope * du * v * self.dx_reaction + gain * dp * v * self.dx_mean
        adjoint = self.heat(q, dp) + (slope * dp - curvature * du) * q * self.dx_reaction
        return state + adjoint

    def objective(self, u: Expr, z: Expr) -> Form:
        """Return J = ½‖u − u_Q‖² + ρ/2 ‖z‖² + μ ‖z‖_L¹."""
        cost = self.rho / 2 * z**2 + self.mu * abs(z)
        return (u - self.target) ** 2 / 2 * self.dx_data + cost * self.dx_mean

    def along(self, wall: Wall, integrand: Expr) -> Form:
        """Return the integral over the facets of a wall."""
        marker = "everywhere" if wall.marker is None else wall.marker
        ds = fd.ds(marker, domain=self.domain.mesh, degree=_DEGREE)
        return conditional(self.domain.on_wall, integrand, 0) * ds

    def _on_first_face(self, integrand: Expr) -> Form:
        ds = fd.ds(domain=self.domain.mesh, degree=_DEGREE)
        return conditional(self.domain.at_start, integrand, 0) * ds

    def _on_wall(self, wall: Wall, integrand: Expr) -> Form:
        # The flux is through ∂Ω. A facet that leans in time has more area than that.
        *normal, _ = fd.FacetNormal(self.domain.mesh)
        upright = ufl.sqrt(sum(component**2 for component in normal))
        return self.along(wall, upright * integrand)
