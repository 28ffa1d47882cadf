"""The error in J, or of u in L², by the dual-weighted residual method.

With the `recovery` E_u and E_p of what P1 misses, the residuals c and a of the state and the
adjoint equation, and φ(p) = min (cost of z + p z),

    J − J_h ≈ −c(p) − ½ c(E_p) − ½ a(E_u) + ∫ φ(p) − φ(p̄).

The first term is what Newton's method or the paper's scheme has left. The last is the control's own
error. What the data do `within_cells` adds to it, and so do the `end_layers` and the
`group_norms`.

For the state, Newton's matrix gives the error δu at the vertices that E causes, so that
u − u_h ≈ E_u + δu. A second solve gives the weights that say where it comes from.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl import Form
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from ..mesh.calculus import apart, joined, spatial_gradient
from ..mesh.functions import field
from ..optimality import equations
from ..optimality.coefficients import Coefficients
from ..optimality.component import Component
from ..optimality.controls import forms
from ..optimality.jacobian import Jacobian
from ..optimality.system import System, unknowns_in
from ..optimality.transport import Transport
from ..optimality.unknowns import Array, Unknowns
from .end_layers import end_layers
from .group_norms import control_at
from .recovery import Recovery
from .within_cells import Oscillation, oscillations

GOALS = ("energy", "state", "objective")
# The estimate itself is off by up to about this share of its parts' moduli. A smaller sum is luck.
_LUCK = 0.05

Source = tuple[Array, Array]


@dataclass(frozen=True)
class Estimate:
    """The `total` error. Each of `sources` is a part of it at each owned vertex, or of its square.

    It comes with a matrix there: that part grows with the square of an edge's length in it.
    `change` is the estimate of J − J_h, with its sign.
    """

    total: float
    sources: list[Source]
    power: int
    change: float = 0

    def held_against(self, drift: float, factor: float) -> "Estimate":
        """Allow for the `drift` of J_h + `change` since a mesh with `factor` times the error.

        That sum would stay put if the estimate were exact. It moves where the solution is rough.
        Half of what extrapolation makes of it counts, since its own error mostly falls faster.
        """
        rest = drift / max(factor - 1, 0.5) / 2
        return replace(self, total=max(self.total, abs(self.change + rest)))


def estimate(goal: str, system: System, solver_parameters: Mapping[str, Any]) -> Estimate:
    """Return the estimate at the system's iterate, for the goal "state" or "objective"."""
    weights = _Weights(system)
    found = (
        _of_the_state(weights, solver_parameters) if goal == "state" else _of_the_objective(weights)
    )
    # A state equation's residual meets E_p, and an adjoint one's E_u.
    columns = found.in_equations[:, ::-1].reshape(-1, len(weights.gradients)).T
    hessians = map(weights.recovery.hessian, weights.gradients)
    in_time = np.zeros(found.in_data[1].shape)
    in_time[:, -1, -1] = 1
    sources = [*zip(columns, hessians, strict=True), found.in_data, (found.at_ends, in_time)]
    for c, pieces, own in system.control.operator.each(found.in_control):
        slope = weights.gradients[2 * c + 1]
        sources.append((pieces.shared_out(own), slope[:, :, None] * slope[:, None, :]))
    return Estimate(found.total, sources, 1 + (goal == "state"), found.change)


class _Parts(NamedTuple):
    """Where the error lies: at the owned vertices, and `in_control` on the owned pieces."""

    total: float
    in_equations: Array
    in_control: Array
    in_data: Source
    at_ends: Array
    change: float = 0


class _Weights:
    """`missing` is (E_u, E_p). `local` is that times the hats, as the two equations' tests."""

    def __init__(self, system: System) -> None:
        self.system, self.recovery = system, Recovery(system.domain)
        columns = system.whole_values.reshape(-1, system.space.block_size).T
        self.gradients = list(map(self.recovery.gradient, columns))
        self.transports = system.coefficients.transports(system.iterate.u)
        self.at, self.hats = system.at, unknowns_in(fd.TestFunction(system.space))
        self.missing = unknowns_in(ufl.as_vector(list(map(self.recovery.missing, self.gradients))))
        pairs = zip(self.hats, reversed(self.missing), strict=True)
        self.local = Unknowns(
            *(
                joined(list(map(ufl.product, zip(apart(v), apart(e), strict=True))))
                for v, e in pairs
            )
        )

    def through_walls(self, fields: Unknowns, tests: Unknowns) -> Form:
        """Return the flux that the equations leave out on Dirichlet walls, where no test lives."""
        form = Form([])
        each = self.system.coefficients.each(*fields, *tests)
        for (c, u, p, v, q), now in zip(each, self.transports, strict=True):
            for wall in (k for k in c.walls if k.has_value):
                form += c.on_facets(wall, _flux(c, now, u) * v + _flux(c, now, p) * q)
        return form

    def in_data(self, density: Callable[[Oscillation], Expr]) -> Source:
        """Return what the data do within cells, as a source with this density."""
        domain = self.system.domain
        cell, volumes = fd.TestFunction(domain.dg0), domain.cell_volumes()
        total, matrix = (
            np.zeros(domain.owned),
            np.zeros((domain.owned, *[domain.dimension + 1] * 2)),
        )
        for data in oscillations(self.system):
            if not (form := data.integral(density(data) * cell)).arguments():
                continue
            total += (part := domain.cell_load(fd.assemble(form).dat.data_ro / volumes))
            nodal = np.nan_to_num(domain.at_vertices(data.datum), posinf=0, neginf=0)
            slope = self.recovery.gradient(nodal, 0)
            lengths = np.linalg.norm(slope * domain.lengths, axis=1, keepdims=True)
            slope *= np.sqrt(np.abs(part))[:, None] / np.where(lengths > 0, lengths, 1)
            matrix += slope[:, :, None] * slope[:, None, :]
        return total, matrix

    def assembled(self, form: Form) -> Array:
        """Return both equations' rows. UFL drops the test function of a form that is zero."""
        if not form.arguments():
            return np.zeros(self.system.pinned.shape)
        return np.array(fd.assemble(form).dat.data_ro).reshape(self.system.pinned.shape)


def _of_the_objective(weights: _Weights) -> _Parts:
    system, (u, p), (v, q) = weights.system, weights.at, weights.local
    k, control = system.coefficients, system.control
    z = system.z
    form = equations.state_residual(k, u, z, v) + equations.adjoint_residual(k, u, p, z, q)
    form = _without_penalties(k, form)
    form -= weights.through_walls(Unknowns(k.whole(u), p), weights.local)
    for i, (c, u_c, p_c, v_c, q_c) in enumerate(k.each(u, p, *weights.hats)):
        now = weights.transports[i]
        added = sum(value for own, value in forms.wall_values(control.operator, u, z) if own == i)
        for wall in (k for k in c.walls if k.has_value):
            missed = c.wall_datum(wall, "value") + added - u_c
            form += c.on_facets(wall, 2 * _flux(c, now, p_c) * missed * q_c)
        if c.drift is not None and now.slowest:  # Upwinding leaves out the diffusion.
            *slope, _ = weights.recovery.as_field(weights.gradients[2 * i])
            flow = now.cellwise * ufl.as_vector(slope)
            spread = sum(part.dx(axis) for axis, part in enumerate(flow))
            form -= 2 * spread * (c.tested(p_c) - p_c) * v_c * c.dx
        if c.viscosity is not None:  # The equation has none, so all of it is an error.
            flow = c.viscosity(now.laws) * spatial_gradient(c.offset + u_c)
            form -= 2 * ufl.dot(flow, spatial_gradient(p_c)) * v_c * c.dx
    if system.bounds is not None:  # Between the vertices the true state keeps them too.
        form += ufl.inner(system.bounds.as_field(), q) * k.components[0].dx_data
    parts = -weights.assembled(_exactly(form)) / 2

    adjoint = system.iterate.p
    in_control = _own_error(system, control.operator.deviations(system.iterate.u, adjoint))
    left_over = -np.dot(Unknowns.of(system.residual(unpinned=True)).state, adjoint)
    in_data = weights.in_data(lambda data: data.cost)
    _, at_ends = end_layers(system, weights.assembled)
    every = np.concatenate([parts.ravel(), in_control, in_data[0], at_ends])
    sums = every.sum() + left_over, np.abs(every).sum(), in_data[0] @ in_data[0]
    signed, moduli, squares = system.comm.allreduce(np.array(sums))
    # The finer rule for the data has an error of its own, which is about that of a random sum.
    total = float(max(abs(signed), _LUCK * moduli, squares**0.5))
    return _Parts(total, parts, in_control, in_data, at_ends, float(signed))


def _own_error(system: System, deviations: list[Array]) -> Array:
    """Return ∫ φ(p) − φ(p̄) on each piece, by Simpson's rule, as φ′ = z."""
    control, total = system.control, np.zeros(len(system.iterate.z))
    if deviations:
        halves = control_at(control, system.iterate.p_mean, [k / 2 for k in deviations])
        wholes = control_at(control, system.iterate.p_mean, deviations)
        for half, whole, k in zip(halves, wholes, deviations, strict=True):
            total += (4 * half + whole - 5 * system.iterate.z) * k / (6 * len(deviations))
    return np.asarray(control.operator.measures * total)


def _of_the_state(weights: _Weights, parameters: Mapping[str, Any]) -> _Parts:
    system, (v, q) = weights.system, weights.hats
    k, control, z, slope = system.coefficients, system.control, system.z, system.slope
    jacobian, weight = Jacobian(system, parameters), control.effective_rho**-0.5
    jacobian.assemble(weight)

    def solved(rows: Array) -> Unknowns:
        right = np.where(system.pinned, 0, rows * Unknowns(1, weight).array())
        found = jacobian.solve(right, 1e-3, insist=False)
        values = 0 * right if found.failure else found.values
        return unknowns_in(field(system.space, values))

    def linearised(trial: Unknowns, test: Unknowns) -> Form:
        exact = fd.Constant((0.0, 0.0, *k.sizes))
        form = equations.derivative(k, weights.at, z, slope, trial, test, exact)
        for cost in k.objective.on_arrays:
            form -= cost.curvature(weights.at.state, trial.state, test.adjoint)
        return _exactly(form)

    def tested(data: Oscillation, by: Unknowns) -> Expr:
        v_c, q_c = (apart(k)[data.component] for k in by)
        return data.force * v_c + data.load * q_c

    flat = forms.block(control.operator, weights.at.state, slope, weights.at.adjoint, v)
    defect = _exactly(flat) - flat + linearised(weights.missing, weights.hats)
    right = -weights.assembled(defect) - system.residual()
    right += control.rows(_beyond_the_slope(weights))
    for data in oscillations(system):
        right += weights.assembled(data.integral(tested(data, weights.hats)))
    shift = solved(right).state
    error, dx = weights.missing.state + shift, k.components[0].dx_data
    dual = solved(weights.assembled(fd.inner(error, q) * dx))
    jacobian.free()
    own = fd.inner(error, weights.local.adjoint) * dx
    parts = weights.assembled(
        own
        + weights.through_walls(dual, weights.local)
        - _without_penalties(k, linearised(dual, weights.local))
    )
    by_dual = system.domain.at_vertices(dual.adjoint).ravel()
    deviations = partial(control.operator.deviations, system.iterate.u)
    pairs = list(
        zip(deviations(system.iterate.p), deviations(by_dual, with_cost=False), strict=True)
    )
    spread = sum((a * b for a, b in pairs), np.zeros(len(system.iterate.z))) / max(len(pairs), 1)
    at_ends, _ = end_layers(system, weights.assembled)
    total = math.sqrt(
        fd.assemble(fd.inner(error, error) * dx) + system.comm.allreduce(at_ends.sum())
    )
    in_data = weights.in_data(lambda data: tested(data, Unknowns(*reversed(dual))))
    return _Parts(
        total,
        parts,
        control.operator.measures * system.iterate.control.slope * spread,
        in_data,
        at_ends,
    )


def _beyond_the_slope(weights: _Weights) -> Array:
    """Return the mean error of z on each piece, less what the sparse block makes of E_p.

    It comes from the edges of the sets, from the norms of groups, and from actuators.
    """
    system, control = weights.system, weights.system.control
    load = weights.assembled(
        _exactly(fd.inner(weights.missing.adjoint, weights.hats.state) * fd.dx)
    )
    missing = control.operator.means(Unknowns.of(load).state / system.masses)
    deviations = control.operator.deviations(system.iterate.u, system.iterate.p) or [0 * missing]
    z = np.mean(control_at(control, system.iterate.p_mean + missing, deviations), axis=0)
    is_local = control.operator.join([float(k.is_local) for k in control.operator.parts])
    return np.asarray(z - system.iterate.z + is_local * system.iterate.control.slope * missing)


def _flux(c: Component, now: Transport, w: Expr) -> Expr:
    *normal, _ = fd.FacetNormal(c.domain.mesh)
    return ufl.dot(now.diffusion * spatial_gradient(w), ufl.as_vector(normal))


def _without_penalties(k: Coefficients, form: Form) -> Form:
    """Drop the terms that hold a controlled wall to its value. Its flux stands in for them."""
    parts: Any = (getattr(own.operator, "carrier", None) for own in k.control.operator.parts)
    large = {own.gain_field for own in parts if getattr(own, "sets_the_value", False)}
    large |= {c.penalty for c in k.components}
    return Form(
        [
            own
            for own in form.integrals()
            if large.isdisjoint(traverse_unique_terminals(own.integrand()))
        ]
    )


def _exactly(form: Form) -> Form:
    """Return the form with the rule for data in all its terms, which is exact enough for E too."""
    return Form([k.reconstruct(metadata={"quadrature_degree": 5}) for k in form.integrals()])
