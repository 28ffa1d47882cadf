"""From the iterate of a system to a Solution, and back."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import firedrake as fd
import numpy as np

from .. import arguments
from ..backend.phases import phase
from ..mesh.broken import AFTER, BEFORE, Broken, broken, has_levels
from ..mesh.domain import Domain
from ..mesh.functions import field, with_components
from ..mesh.snapshot import anchor
from ..problem.controls import Actuators, CellControl, ControlKind, PerActuator
from ..problem.costs import Sensors
from ..problem.problem import Problem, controls, parts, sparsity_of
from ..progress import Step
from ..results.sets import ZERO_SET, set_numbers
from ..results.solution import VARYING, OneControl, Readings, Schedule, Solution, as_a_whole
from .controls.initial import FirstFacets
from .controls.kinds import Costs
from .system import System
from .unknowns import WIDTH, Array, Unknowns, by_node


def solution_of(
    system: System, converged: bool, residual: float, history: Sequence[Step]
) -> Solution:
    """Return a copy of the iterate, with its control and its objective."""
    k = system.coefficients
    z = system.iterate.z
    with phase("result"), np.errstate(all="ignore"):
        state = k.nodal_offset + system.iterate.u
        u = state - k.nodal_offset  # So a saved state, which is rounded, has the same J.
        costs = {cost: cost.value_at(u, exactly=True) for cost in k.objective.costs}
        fields = _at_the_vertices(system, state)
        if any(c.wanted and k.domain.anywhere(np.logical_not(c.is_observed)) for c in k.components):
            flags = [
                np.full(len(k.domain.cell_volumes()), 1.0 * (c.is_observed > 0))
                for c in k.components
            ]
            fields["observed"] = field(with_components(k.domain.dg0, len(flags)), by_node(flags))
        for name, function in fields.items():
            anchor(function, system.domain.snapshot).rename(name)
        each = list(_controls(system))
        return Solution(
            **as_a_whole(each, _parameters(system.problem) | _of_the_constraints(system)),
            _observed=fields.pop("observed", None),
            _jumps=fields.pop("jumps", None),
            **fields,
            objective=sum(costs.values()) + system.stated_control.cost(z),
            terms=dict(zip(k.objective.names, costs.values(), strict=True))
            | _of_the_control(system),
            _sensors=tuple(
                Readings(k.points, k.times, k.values, k.component)
                for k in system.problem.costs
                if isinstance(k, Sensors)
            ),
            tracking_error=math.sqrt(
                2 * abs(sum(v for cost, v in costs.items() if cost.is_distance))
            ),
            converged=converged,
            residual=residual,
            scheme=system.scheme,
            history=tuple(history),
        )


def nodes_for(solution: Solution, domain: Domain) -> Domain:
    """Return its mesh as the scheme saw it, unless that has lost its levels of time since."""
    return broken(domain) if solution._jumps is not None and has_levels(domain) else domain


def values_of(solution: Solution, domain: Domain) -> Array:
    """Return u and p at the nodes of its mesh. A system's unknowns are those less its `origin`."""
    u, p = (k.dat.data_ro.ravel() for k in (solution.state, solution.adjoint))
    jumps = None if solution._jumps is None else solution._jumps.dat.data_ro
    return with_jumps(domain, Unknowns(u, p).array(), jumps)


def with_jumps(domain: Domain, values: Array, jumps: Array | None) -> Array:
    """Return u and p at the nodes, given what a Solution has of them at the vertices."""
    if not isinstance(domain, Broken):
        return values
    shape = (
        domain.unbroken.owned,
        domain.comm.allreduce(len(values)) // domain.unbroken.p1.dim(),
        WIDTH,
    )
    values = domain.at_nodes(values.reshape(shape))
    if jumps is not None:
        is_after = domain.is_after[: domain.owned]
        signs = Unknowns(1.0 * is_after, is_after - 1.0).array()
        values += signs[:, None] * domain.at_nodes(jumps.reshape(shape))
    return values.reshape(-1, WIDTH)


def _at_the_vertices(system: System, state: Array) -> dict[str, fd.Function]:
    """Return the fields in P1.

    In "causal" u is taken before each level and p after it, which is where each has come from. So
    u begins at its initial value. "jumps" has the values after the levels less those before.
    """
    k, domain, count = system.coefficients, system.domain, system.problem.components
    nodal = {"state": state, "adjoint": system.iterate.p}
    nodal["target"] = by_node([c.whole_target for c in k.components])
    if system.bounds is not None:
        nodal["multiplier"] = system.bounds.density(system.iterate.u)
    space = with_components(domain.unbroken.p1, count)
    if not (isinstance(domain, Broken) and k.stored_heat):
        return {name: field(space, values) for name, values in nodal.items()}
    before, after = (
        {name: domain.on_side(values.reshape(-1, count), side) for name, values in nodal.items()}
        for side in (BEFORE, AFTER)
    )
    operator = system.control.operator
    is_first = operator.join([float(isinstance(k.operator, FirstFacets)) for k in operator.parts])
    first = k.nodal_offset + k.stored_heat.first_state(operator.load(is_first * system.iterate.z))
    start = domain.unbroken.facets("start")[1]
    before["state"][start] = domain.on_side(first.reshape(-1, count), AFTER)[start]
    jumps = Unknowns(*(after[name] - before[name] for name in Unknowns._fields)).array()
    fields = {
        name: field(space, own) for name, own in (before | {"adjoint": after["adjoint"]}).items()
    }
    return fields | {"jumps": field(with_components(domain.unbroken.p1, WIDTH * count), jumps)}


def _of_the_constraints(system: System) -> dict[str, float]:
    found = {}
    if system.bounds is not None:
        found["violation"] = float(system.bounds.violations(system.iterate.u).max())
    if system.budget is not None:
        found |= {
            "budget": system.budget.limit,
            "budget_multiplier": float(system.budget.multiplier),
        }
    return found


def _of_the_control(system: System) -> dict[str, float]:
    """Return the control's terms of J, by the names of their weights."""
    penalty, z = system.stated_control.penalty, system.iterate.z
    terms = {"rho": penalty.inner(penalty.rho / 2 * z, z)}
    terms["mu"] = max(penalty.cost(z) - terms["rho"], 0.0) * system.domain.anywhere(
        np.not_equal(penalty.mu, 0)
    )
    if any(k.linear_cost is not None for k in controls(system.problem)):
        terms["linear_cost"] = system.control.linear_cost(z)
    return terms


def _controls(system: System) -> Iterator[OneControl]:
    """Yield the result of each control."""
    operator, penalty, z = system.control.operator, system.control.penalty, system.iterate.z
    problem, sets = system.problem, set_numbers(z, penalty.bounds)

    def shown(values: Any, number: int, name: str) -> fd.Function:
        function = operator.functions(operator.field(values, "show"))[number]
        anchor(function, system.domain.snapshot).rename(name)
        return function

    subgradient = penalty.subgradient(system.iterate.p_mean, z)
    for number, control in enumerate(controls(problem)):
        own = [k for k in operator.parts if k.number == number]
        parameters, schedule, stored = _of_a_control(problem, control), None, None
        if (times := own[0].operator.times) is not None:
            tables = ([k.operator.table(a[k.pieces]).astype(float) for k in own] for a in (z, sets))
            schedule = Schedule(
                times.copy(), *(np.stack(k, -1) if own[1:] else k[0] for k in tables)
            )
        elif VARYING in parameters["bounds"]:
            stored = shown(sets - ZERO_SET, number, "sets")
            stored.dat.data[:] += ZERO_SET
        pieces = slice(own[0].pieces.start, own[-1].pieces.stop)
        measures = operator.measures[pieces]
        used, whole = system.comm.allreduce(np.array([measures @ (z[pieces] != 0), measures.sum()]))
        fields = shown(z, number, "control"), shown(subgradient, number, "subgradient")
        yield OneControl(*fields, stored, schedule, float(used / whole), parameters)


def _of_a_control(problem: Problem, control: ControlKind) -> dict[str, Any]:
    every = parts(problem)
    costs = [Costs.of(control, every[c], c) for c in problem.controlled]

    def plain(values: Any) -> Any:
        first, *others = values
        is_plain = isinstance(first, float | None) and all(k is first or k == first for k in others)
        return first if is_plain else VARYING

    rho = problem.rho if control.rho is None else control.rho
    pairs = [
        p for k in costs for p in (k.bounds if isinstance(k.bounds, PerActuator) else [k.bounds])
    ]
    parameters = {
        "rho": list(map(arguments.number, rho))
        if isinstance(rho, tuple)
        else arguments.number(rho),
        "mu": plain(k.mu for k in costs),
        "bounds": tuple(map(plain, zip(*pairs, strict=True))),
    }
    if not isinstance(control, CellControl):
        parameters["control"] = control.name
    if isinstance(control, Actuators) and control.walls:
        parameters["on_wall"] = True
    if control.is_steady:
        parameters["steady"] = True
    if (sparsity := sparsity_of(problem, control)) != "spacetime":
        parameters["sparsity"] = sparsity
    return parameters


def _parameters(problem: Problem) -> dict[str, Any]:
    every, parameters = parts(problem), dict[str, Any]()
    if any(part.terminal_target is not None for part in every):
        weights = [part.final_weight for part in every]
        parameters["terminal_weight"] = weights if len(every) > 1 else weights[0]
    if not any(k.target is not None or k.terminal_target is not None for k in every):
        parameters["observed"] = []
    if len(every) > 1:
        parameters["components"], parameters["controlled"] = len(every), list(problem.controlled)
        parameters["observed"] = [
            c for c, k in enumerate(every) if k.target is not None or k.terminal_target is not None
        ]
    return parameters
