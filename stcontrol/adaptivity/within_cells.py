"""Data oscillation: what the discrete problem misses of the data within its cells.

Regions, μ and shapes count by their means, and so do sources where they are rough. That keeps their
integrals, but not where in a cell they lie. Bounds are taken at centres. No residual of the
discrete data shows those errors. Measured data are only known as they are carried over.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import Form
from ufl.core.expr import Expr

from .. import arguments
from ..integration.averages import assembled_means
from ..integration.supports import Supports
from ..mesh.calculus import apart
from ..mesh.functions import field
from ..optimality.component import Component
from ..optimality.controls.actuators import Amplitudes
from ..optimality.controls.facets import Facets
from ..optimality.controls.kinds import Costs, fixed_gain
from ..optimality.controls.operator import LocalOperator
from ..optimality.system import System
from ..optimality.unknowns import Array
from ..problem.controls import Actuators
from ..problem.data import Kind, capped
from ..problem.materials import leaves
from ..problem.problem import controls
from ..problem.sampled import Sampled
from .group_norms import Shrinkage, shrinkages

_FINE_DEGREES = 12, 8, 7  # For each d. Each rule has three to nine times the points of ours.


@dataclass(frozen=True)
class Oscillation:
    """What the true data add for one `component`, each under this `integral`.

    That is a `cost` in the Lagrangian, a `force` on the right of the state equation, and a `load`
    on that of the adjoint. The `datum` changes fastest in the direction in which to refine.
    """

    component: int
    integral: Callable[[Expr], Form]
    cost: Expr
    force: Expr
    load: Expr
    datum: Expr


def oscillations(system: System) -> Iterator[Oscillation]:
    """Yield an Oscillation for each kind of datum that is given by a formula."""
    k, control, domain = system.coefficients, system.control, system.domain
    fine = fd.dx(domain=domain.mesh, degree=_FINE_DEGREES[domain.dimension - 1])
    in_groups = dict(shrinkages(control, system.iterate.p_mean))
    for i, (c, u, p) in enumerate(k.each(*system.at)):
        part, error = c.part, u - c.target
        if _is_formula(part.target) or _is_formula(part.source):
            cost, load = c.observed * error**2 / 2 + p * c.source, c.observed * error
            between_rules = partial(lambda dx, f: f * fine - f * dx, c.dx_data)
            yield Oscillation(i, between_rules, cost, c.source, load, cost)
        if part.target is not None and _is_formula(part.observation_region):
            inside = c.datum.indicator("observation_region", part.observation_region)
            load = (
                (inside - _mean(inside, c.datum.cells)) * field(domain.dg0, c.target_weight) * error
            )
            yield Oscillation(i, lambda f: f * fine, load * error / 2, 0, load, inside)
    for number, placed in enumerate(control.operator.parts):
        i, pieces, kind = placed.component, placed.operator, controls(k.problem)[placed.number]
        c, p = k.components[i], apart(system.at.adjoint)[i]
        g, h = placed.feedback(system.at.state).values if placed.feedback else (1, 0)
        if isinstance(kind, Actuators):
            z, gain = system.iterate.z[placed.pieces], pieces.carrier.gain_field * g
            integral = partial(_by_rule, pieces.carrier, fine.metadata())
            if getattr(pieces.carrier, "sets_the_value", False):  # The wall's flux counts those.
                continue
            for shape, force in _of_shapes(kind, c, pieces, z):
                direction = fd.Constant(0) if kind.walls else shape
                yield Oscillation(i, integral, force * (gain * p + h), gain * force, 0, direction)
            if kind.steps is None and len(pieces.times) > 2:
                force = _between_steps(pieces, z)  # Its cost is part of the control's own error.
                yield Oscillation(i, integral, 0, gain * force, 0, domain.t)
        elif isinstance(pieces, LocalOperator):
            costs, gain = Costs.of(kind, c.part, i), fixed_gain(kind)
            data = costs.mu, *costs.bounds, c.part.control_region, gain
            if number in in_groups or any(map(_is_formula, data)):
                true, taken = (
                    _formula(c, pieces, costs, (p, pieces.scale * g, h), gain, shrinkage, exact)
                    for shrinkage, exact in zip(
                        in_groups.get(number, [None] * 2), (True, False), strict=True
                    )
                )
                integral = partial(_by_rule, pieces, fine.metadata())
                # A facet's data have no values within the cells, and so give no direction.
                datum = fd.Constant(0) if isinstance(pieces, Facets) else true[0]
                yield Oscillation(i, integral, true[0] - taken[0], true[1] - taken[1], 0, datum)


def _is_formula(datum: Any) -> bool:
    return any(callable(k) and not isinstance(k, Expr | Sampled) for k in leaves(datum))


def _by_rule(pieces: LocalOperator, rule: dict[str, int], integrand: Expr) -> Form:
    """Return the integral over the whole simplices."""
    form = pieces.integral(integrand / pieces.cover_field)
    return Form([k.reconstruct(metadata=rule) for k in form.integrals()])


def _mean(value: Expr, on: Supports) -> fd.Function:
    """Return the means by the fine rule, whose error must cancel: the solver's are exact."""
    degree = _FINE_DEGREES[on.domain.dimension - 1]
    return on.function(slice(None), assembled_means(value, on, degree))


def _inside(c: Component, pieces: LocalOperator) -> Expr:
    """Return 1 within the control's region."""
    if _is_formula(region := c.part.control_region):
        return c.datum.indicator("control_region", region)
    return 1 if region is None else pieces.function(pieces.cover * pieces.region())


def _of_shapes(
    actuators: Actuators, c: Component, pieces: Amplitudes, z: Array
) -> Iterator[tuple[Expr, Expr]]:
    """Yield each shape, and the force that its means over the cells miss."""
    carrier = pieces.carrier
    for j, (shape, q) in enumerate(zip(actuators.shapes, pieces.table(z).T, strict=True)):
        if q.any() and (_is_formula(shape) or _is_formula(c.part.control_region)):
            amplitude, true = map(carrier.function, pieces.on_cells(j, q))
            if _is_formula(shape):
                true = c.datum("shape", shape, x=c.domain.x, **carrier.where)
            true = true * _inside(c, carrier)
            yield true, amplitude * (true - _mean(true, carrier.supports))


def _between_steps(pieces: Amplitudes, z: Array) -> Expr:
    """Return the force that amplitudes miss by being constant between the mesh's steps."""
    domain, middles = pieces.domain, (pieces.times[1:] + pieces.times[:-1]) / 2
    change = pieces.function(np.gradient(pieces.table(z), middles, axis=0).ravel())
    return change * (domain.t - pieces.carrier.function(pieces.on_cells(0, middles)[0]))


def _formula(
    c: Component,
    pieces: LocalOperator,
    costs: Costs,
    fields: tuple[Expr, Expr, Expr],
    gain: Any,
    shrinkage: Shrinkage | None,
    exact: bool,
) -> tuple[Expr, Expr]:
    """Return min (cost of z + p z) and that z's force, for the `exact` data or their means.

    The `fields` are p, a further factor of the gain, and the linear cost.
    """
    options, region, (p, factor, h) = pieces.where, c.part.control_region, fields

    def value(datum: Any, kind: Kind = "scalar") -> Expr:
        if isinstance(datum, float):
            return fd.Constant(datum)
        if _is_formula(datum) and (exact or kind != "bound"):
            true = c.datum("control", datum, kind=kind, **options)
            return true if exact else _mean(true, pieces.supports)
        return pieces.function(capped(pieces.sample("control", datum, kind)))

    rho, mu, gain = fd.Constant(arguments.number(costs.rho)), value(costs.mu), factor * value(gain)
    p = gain * p + h
    if shrinkage is not None:
        rho, mu = 1 / shrinkage.s, fd.Constant(0)
    z = (ufl.max_value(-mu, ufl.min_value(p, mu)) - p) / rho
    for bound, clip in zip(costs.bounds, (ufl.max_value, ufl.min_value), strict=True):
        if bound is not None and not (isinstance(bound, float) and np.isinf(bound)):
            z = clip(z, value(bound, "bound"))
    inside = _inside(c, pieces)
    if _is_formula(region) and not exact:
        inside = _mean(inside, pieces.supports)
    cost = inside * ((rho / 2 * z + p) * z + mu * abs(z))
    return cost + (0 if shrinkage is None else shrinkage.cost), inside * gain * z
