"""The optimality system in UFL, derived by hand.

    A(u, v) = ∫ (∂t u + β·∇x u) v + κ∇x u·∇x v + ∫₀ u v + ∫_Σ α u v

    state     A(u, v) + ∫ R(u) v − z v                = ∫ f v + ∫₀ u₀ v + ∫_Σ flux v
    adjoint   A(q, p) + ∫ R′(u) p q − χ u q − w ∫_T u q = −∫ χ u_Q q − w ∫_T u_T q
    control   z = Proj[a,b](−sign(p̄) max(|p̄| − μ, 0) / ρ)

∫₀ and ∫_T are over the faces at the first and the last time, and p̄ is the mean of p over a cell. χ
is 1 where the state is observed. The schemes share these forms and differ in which rows are pinned.
"""

import sys
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import NDArray
from ufl import Form, conditional, dot, max_value, min_value
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.core.expr import Expr

from ..mesh.domain import Domain
from ..problem.problem import Dirichlet, Problem, Robin, final_weight, reaction_variables
from .control import Cellwise, Constraints
from .mesh_data import MeshData
from .transport import Transport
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


def _finite(bound: Cellwise) -> Cellwise:
    return np.clip(bound, -HUGE, HUGE)


def unconstrained_control(p_mean: Expr, rho: Expr, mu: Expr) -> Expr:
    """Return −sign(p̄) max(|p̄| − μ, 0) / ρ, which is exactly zero where |p̄| ≤ μ."""
    return (max_value(-p_mean - mu, 0) - max_value(p_mean - mu, 0)) / rho


class Forms:
    """The terms of one problem on one mesh.

    `dx_mean` is the midpoint rule. It, and interpolation into DG0, read a P1 function as its mean
    over each cell. The parameters are Constants, so that new values compile no new kernels, or
    DG0 Functions. `observed` is χ, and `attention` is (∫ χ + w ∫_T 1) / ∫ 1, which is 1 by default.
    """

    def __init__(self, problem: Problem, domain: Domain, walls: Sequence[Wall]) -> None:
        self.problem, self.domain, self.walls = problem, domain, walls
        self.datum = data = MeshData(domain)
        self.dx_mean = fd.dx(domain=domain.mesh, degree=1)
        self.dx = fd.dx(domain=domain.mesh, degree=2)
        self.dx_data = fd.dx(domain=domain.mesh, degree=_DEGREE)
        self.transport = Transport(problem, data, self.dx_data)

        self.constraints = constraints = Constraints.of(problem, data)
        self.rho, self.mu = fd.Constant(problem.rho), data.coefficient(constraints.mu)
        self.a, self.b = (data.coefficient(_finite(bound)) for bound in constraints.bounds)

        self.initial = self._end_datum("initial", problem.initial, domain.at_start)
        self.target = data("target", 0 if problem.target is None else problem.target)
        self.observed: Expr
        self.observed, self.attention = (
            (fd.Constant(0), 0.0) if problem.target is None else (1, 1.0)
        )
        if problem.observation_region is not None:
            inside = data.region("observation_region", problem.observation_region)
            self.observed = data.coefficient(inside)
            self.attention = domain.comm.allreduce(domain.cell_volumes() @ inside) / domain.volume
        self.terminal_target: Expr | None = None
        if problem.terminal_target is not None:
            given = problem.terminal_target
            self.terminal_target = self._end_datum("terminal_target", given, domain.at_end)
        self.terminal_weight = fd.Constant(final_weight(problem))
        self.attention += final_weight(problem) / domain.lengths[-1]

        degree = estimate_total_polynomial_degree(self.reaction(fd.Function(domain.p1))[0])
        self.dx_reaction = self.dx if degree <= 1 else self.dx_data

    @cached_property
    def nodal_target(self) -> NDArray[np.float64]:
        """u_Q at the owned vertices, or u_T if the problem has no other."""
        target = self.terminal_target if self.problem.target is None else self.target
        return self.domain.at_vertices(target)

    def wall_datum(self, wall: Wall, name: str) -> Expr:
        """Return the "value", "flux" or "alpha" of a wall, which is zero if it has none."""
        datum = getattr(wall.condition, name, 0)
        return self.datum(
            f"{wall.name} {name}", datum, needed=wall.vertices, on_facets=name != "value"
        )

    def reaction(self, u: Expr) -> tuple[Expr, Expr, Expr]:
        """Return R(u), R′(u) and R″(u)."""
        w = ufl.variable(u)
        reaction = 0 if self.problem.reaction is None else self.problem.reaction
        symbols = {"u": w, "x": self.domain.x, "t": self.domain.t}
        variables: dict[str, Any] = {key: symbols[key] for key in reaction_variables(reaction)}
        value = self.datum("reaction", reaction, **variables)
        first = ufl.diff(value, w)
        return value, expand_derivatives(first), expand_derivatives(ufl.diff(first, w))

    def diffusion(self, u: Expr, v: Expr) -> Form:
        """Return ∫ κ∇ₓu·∇ₓv + ∫_Σ α u v."""
        dx = self.dx if self.transport.is_uniform else self.dx_data
        form = dot(self.transport.diffusion * spatial_gradient(u), spatial_gradient(v)) * dx
        for wall in self.walls:
            if isinstance(wall.condition, Robin):
                form += self._on_wall(wall, self.wall_datum(wall, "alpha") * u * v)
        return form

    def heat(self, u: Expr, v: Expr) -> Form:
        """Return A(u, v). The adjoint swaps the arguments."""
        form = time_derivative(u) * v * self.dx + self.on_face(self.domain.at_start, u * v)
        if self.transport.velocity is not None:
            form += dot(self.transport.velocity, spatial_gradient(u)) * v * self.dx_data
        return form + self.diffusion(u, v)

    def observation(self, u: Expr, q: Expr, dx: ufl.Measure) -> Form:
        """Return ∫ χ u q + w ∫_T u q."""
        return self.observed * u * q * dx + self._at_the_end(u * q)

    def state_form(self, u: Expr, z: Expr, v: Expr) -> Form:
        """Return the left side of the state equation."""
        reaction, _, _ = self.reaction(u)
        return self.heat(u, v) + reaction * v * self.dx_reaction - z * v * self.dx_mean

    def state_loads(self, v: Expr) -> dict[str, Form]:
        """Return the right side of the state equation, one term for each datum."""
        loads = {
            "source": self.datum("source", self.problem.source) * v * self.dx_data,
            "initial": self.on_face(self.domain.at_start, self.initial * v),
        }
        for wall in self.walls:
            if not isinstance(wall.condition, Dirichlet):
                loads[f"{wall.name} flux"] = self._on_wall(wall, self.wall_datum(wall, "flux") * v)
        return loads

    def adjoint_form(self, u: Expr, p: Expr, q: Expr) -> Form:
        """Return the left side of the adjoint equation."""
        _, slope, _ = self.reaction(u)
        return self.heat(q, p) + slope * p * q * self.dx_reaction - self.observation(u, q, self.dx)

    def adjoint_loads(self, q: Expr) -> dict[str, Form]:
        """Return the right side of the adjoint equation, one term for each datum."""
        loads = {"target": -self.observed * self.target * q * self.dx_data}
        if self.terminal_target is not None:
            loads["terminal_target"] = self._at_the_end(-self.terminal_target * q)
        return loads

    def assemble_loads(self) -> NDArray[np.float64]:
        """Return both right sides as columns, or raise with the name of a datum that is NaN."""
        domain = self.domain
        v, load = fd.TestFunction(domain.p1), np.zeros((domain.p1.node_set.size, 2))
        for column, loads in ((1, self.adjoint_loads(v)), (0, self.state_loads(v))):
            for name, form in loads.items():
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
        ratio = -p_mean / max_value(self.mu, 1 / HUGE**0.5)
        at_zero = conditional(ufl.gt(self.mu, 0), min_value(max_value(ratio, -1), 1), 0)
        return conditional(ufl.eq(z, 0), at_zero, ufl.sign(z))

    def derivative(
        self, iterate: Expr, gain: Expr, trial: Expr, test: Expr, floors: Expr = NO_FLOORS
    ) -> Form:
        """Return the generalised derivative of both equations at `iterate` = (u, p).

        The control changes by δz = −gain δp̄. `floors` bound R′(u) and χ − R″(u) p from below,
        the second never above χ/2, which tames a step far from a solution. The default gives the
        exact derivative.
        """
        (u, p), (du, dp), (v, q) = iterate, trial, test
        _, slope, bend = self.reaction(u)
        slope = max_value(slope, floors[0])
        curvature = max_value(self.observed - bend * p, min_value(floors[1], self.observed / 2))
        state = self.heat(du, v) + slope * du * v * self.dx_reaction + gain * dp * v * self.dx_mean
        adjoint = self.heat(q, dp) + (slope * dp - curvature * du) * q * self.dx_reaction
        return state + adjoint + self._at_the_end(-du * q)

    def tracking(self, u: Expr) -> Form:
        """Return ½ ∫ χ (u − u_Q)² + w/2 ∫_T (u − u_T)², the first part of J."""
        form = self.observed * (u - self.target) ** 2 / 2 * self.dx_data
        if self.terminal_target is not None:
            form += self._at_the_end((u - self.terminal_target) ** 2 / 2)
        return form

    def cost(self, z: Expr) -> Form:
        """Return ρ/2 ‖z‖² + ‖μ z‖_L¹, the rest of J."""
        return (self.rho / 2 * z**2 + self.mu * abs(z)) * self.dx_mean

    def along(self, wall: Wall, integrand: Expr) -> Form:
        """Return the integral over the facets of a wall."""
        marker = "everywhere" if wall.marker is None else wall.marker
        ds = fd.ds(marker, domain=self.domain.mesh, degree=_DEGREE)
        return conditional(self.domain.on_wall, integrand, 0) * ds

    def on_face(self, where: Expr, integrand: Expr) -> Form:
        """Return the integral over the face `at_start` or `at_end`."""
        return conditional(where, integrand, 0) * fd.ds(domain=self.domain.mesh, degree=_DEGREE)

    def _at_the_end(self, integrand: Expr) -> Form:
        if self.terminal_target is None:
            return Form([])
        return self.on_face(self.domain.at_end, self.terminal_weight * integrand)

    def _end_datum(self, name: str, datum: Any, where: Expr) -> Expr:
        return self.datum(name, datum, needed=self.domain.facets(where)[1], x=self.domain.x)

    def _on_wall(self, wall: Wall, integrand: Expr) -> Form:
        # The flux is through ∂Ω. A facet that leans in time has more area than that.
        *normal, _ = fd.FacetNormal(self.domain.mesh)
        upright = ufl.sqrt(sum(component**2 for component in normal))
        return self.along(wall, upright * integrand)
