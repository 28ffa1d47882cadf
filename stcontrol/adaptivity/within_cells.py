"""Data oscillation: what the discrete problem misses of the data within its cells.

Regions, μ and bounds are taken at centres, shapes as means, and targets and sources by a rule for
smooth functions. Where such a datum jumps within a cell, that error is of first order, and no
residual of the discrete data shows it. Measured data are only known as they are carried over.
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

from ..mesh.functions import field
from ..optimality.component import Component
from ..optimality.controls.actuators import Amplitudes
from ..optimality.controls.operator import LocalOperator
from ..optimality.controls.wall import WallFacets
from ..optimality.system import System
from ..optimality.unknowns import Array
from ..problem.controls import Actuators
from ..problem.data import Kind, capped
from ..problem.materials import leaves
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
        part, pieces, error = c.part, control.operator.parts.get(i), u - c.target
        if _is_formula(part.target) or _is_formula(part.source):
            cost, load = c.observed * error**2 / 2 + p * c.source, c.observed * error
            between_rules = partial(lambda dx, f: f * fine - f * dx, c.dx_data)
            yield Oscillation(i, between_rules, cost, c.source, load, cost)
        if part.target is not None and _is_formula(part.observation_region):
            inside = c.datum.indicator("observation_region", part.observation_region)
            load = (inside - c.observed) * error
            yield Oscillation(i, lambda f: f * fine, load * error / 2, 0, load, inside)
        if isinstance(pieces, Amplitudes):
            (z,) = (own for j, _, own in control.operator.each(system.iterate.z) if j == i)
            actuators = k.problem.control
            assert isinstance(actuators, Actuators)
            for shape, force in _of_shapes(actuators, c, pieces, z, fine):
                yield Oscillation(i, lambda f: f * fine, force * p, force, 0, shape)
            if actuators.steps is None and len(pieces.times) > 2:
                force = _between_steps(pieces, z)  # Its cost is part of the control's own error.
                yield Oscillation(i, lambda f: f * fine, 0, force, 0, domain.t)
        elif isinstance(pieces, LocalOperator):
            gain = getattr(k.problem.control, "gain", 1.0)
            data = part.mu, *part.bounds, part.control_region, gain
            if i in in_groups or any(map(_is_formula, data)):
                true, taken = (
                    _formula(c, pieces, p, gain, shrinkage, exact)
                    for shrinkage, exact in zip(
                        in_groups.get(i, [None] * 2), (True, False), strict=True
                    )
                )
                integral = partial(_by_rule, pieces, fine.metadata())
                # A wall's data have no values within the cells, and so give no direction.
                datum = fd.Constant(0) if isinstance(pieces, WallFacets) else true[0]
                yield Oscillation(i, integral, true[0] - taken[0], true[1] - taken[1], 0, datum)


def _is_formula(datum: Any) -> bool:
    return any(callable(k) and not isinstance(k, Expr | Sampled) for k in leaves(datum))


def _by_rule(pieces: LocalOperator, rule: dict[str, int], integrand: Expr) -> Form:
    return Form([k.reconstruct(metadata=rule) for k in pieces.integral(integrand).integrals()])


def _of_shapes(
    actuators: Actuators, c: Component, pieces: Amplitudes, z: Array, fine: ufl.Measure
) -> Iterator[tuple[Expr, Expr]]:
    """Yield each shape, and the force that its means over the cells miss."""
    data, domain, region = c.datum, c.domain, c.part.control_region
    within = 1.0 if region is None else data.region("control_region", region)
    mask = field(domain.dg0, within * np.ones(len(domain.cell_volumes())))
    inside = data.indicator("control_region", region) if _is_formula(region) else mask
    for j, (shape, q) in enumerate(zip(actuators.shapes, pieces.table(z).T, strict=True)):
        if q.any() and (_is_formula(shape) or _is_formula(region)):
            amplitude, taken = (field(domain.dg0, k) for k in pieces.on_cells(j, q))
            true = taken
            if _is_formula(shape):  # The mean is exact, so the rule's error in it must cancel.
                true = data("shape", shape, x=domain.x)
                sums = fd.assemble(true * fd.TestFunction(domain.dg0) * fine).dat.data_ro
                taken = field(domain.dg0, sums / domain.cell_volumes())
            yield inside * true, amplitude * (inside * true - mask * taken)


def _between_steps(pieces: Amplitudes, z: Array) -> Expr:
    """Return the force that amplitudes miss by being constant between the mesh's steps."""
    domain, middles = pieces.domain, (pieces.times[1:] + pieces.times[:-1]) / 2
    change = pieces.function(np.gradient(pieces.table(z), middles, axis=0).ravel())
    return change * (domain.t - field(domain.dg0, pieces.on_cells(0, middles)[0]))


def _formula(
    c: Component,
    pieces: LocalOperator,
    p: Expr,
    gain: Any,
    shrinkage: Shrinkage | None,
    exact: bool,
) -> tuple[Expr, Expr]:
    """Return min (cost of z + p z) and that z's force, for the `exact` data or those at centres."""
    options: dict[str, Any] = (
        {"needed": pieces.touched, "on_facets": True} if isinstance(pieces, WallFacets) else {}
    )
    part, region = c.part, c.part.control_region

    def value(datum: Any, kind: Kind = "scalar") -> Expr:
        if isinstance(datum, float):
            return fd.Constant(datum)
        if exact and _is_formula(datum):
            return c.datum("control", datum, kind=kind, **options)
        return pieces.function(capped(pieces.sample("control", datum, kind)))

    rho, mu, gain = fd.Constant(part.rho), value(part.mu), value(gain)
    if shrinkage is not None:
        rho, mu = 1 / shrinkage.s, fd.Constant(0)
    z = (ufl.max_value(-mu, ufl.min_value(gain * p, mu)) - gain * p) / rho
    for bound, clip in zip(part.bounds, (ufl.max_value, ufl.min_value), strict=True):
        if bound is not None and not (isinstance(bound, float) and np.isinf(bound)):
            z = clip(z, value(bound, "bound"))
    if exact and _is_formula(region):
        z *= c.datum.indicator("control_region", region)
    elif region is not None:
        z *= pieces.function(pieces.region("control_region", region))
    return (rho / 2 * z + gain * p) * z + (
        mu * abs(z) if shrinkage is None else shrinkage.cost
    ), gain * z
