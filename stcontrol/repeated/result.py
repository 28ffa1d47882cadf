"""From the values on each slab to a Solution on the mesh of Q."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np

from ..backend.phases import phase
from ..mesh.domain import Domain
from ..mesh.functions import is_facetwise, with_components
from ..mesh.repetition import Kind, repeated
from ..mesh.snapshot import anchor
from ..optimality.controls.penalty import Penalty
from ..optimality.result import solution_of
from ..optimality.unknowns import Array, Unknowns, by_node
from ..problem.problem import Problem
from ..progress import Step
from ..results.sets import set_numbers
from ..results.solution import OneControl, Schedule, Solution, as_a_whole
from .slab import Slabs


class Optimum(NamedTuple):
    """u₀, and for each slab u less its offset, p and the `pulls` of the state's bounds.

    The amplitudes `y` are the projection of `p_mean` by the `penalty`, whose μ includes `eta`.
    """

    initial: Array
    u: Array
    p: Array
    pulls: Array
    y: Array
    p_mean: Array
    penalty: Penalty
    eta: float
    linear_cost: float
    residual: float


@phase("result")
def solution_on(
    domain: Domain, problem: Problem, slabs: Slabs, at: Optimum, step: Step
) -> Solution:
    """Return the Solution of the first slab's system, with the fields and numbers of all slabs."""
    system, few = slabs.system, slabs.intervals.few
    first = solution_of(system, True, at.residual, [step])
    fields = dict(_at_the_vertices(domain, slabs, at))
    if (observed := first._observed) is not None:
        fields["observed"] = _on_simplices(domain, [observed], np.ones((slabs.steps, 1)))
    for name, function in fields.items():
        anchor(function, domain.snapshot).rename(name)
    costs = list(slabs.costs(at.u, exactly=True))
    terms: dict[str, Any] = dict(zip(system.objective.names, costs, strict=True))
    terms["rho"] = few.measures @ (few.rho * at.y**2) / 2
    terms["mu"] = replace(few.penalty(), rho=0.0).cost(at.y)
    terms |= {"linear_cost": at.linear_cost} if "linear_cost" in first.terms else {}
    shared = dict(first.parameters)
    for name in first._several[0].parameters if first._several else ():
        del shared[name]
    if system.bounds is not None:
        shared["violation"] = float(max(system.bounds.violations(k).max() for k in at.u))
    if problem.budget is not None:
        shared |= {"budget": float(problem.budget), "budget_multiplier": float(at.eta)}
    pairs = zip(system.objective.costs, costs, strict=True)
    return replace(
        first,
        **as_a_whole(list(_controls(domain, slabs, at, first)), shared),
        _observed=fields.pop("observed", None),
        _jumps=fields.pop("jumps"),
        **fields,
        objective=float(sum(terms.values())),
        terms={name: float(value) for name, value in terms.items()},
        tracking_error=math.sqrt(2 * abs(sum(v for cost, v in pairs if cost.is_distance))),
    )


def _at_the_vertices(
    domain: Domain, slabs: Slabs, at: Optimum
) -> Iterator[tuple[str, fd.Function]]:
    """Yield the fields in P1, as `optimality.result` has them."""
    system, k = slabs.system, slabs.system.coefficients
    slab, count = system.domain, system.problem.components
    spread = repeated(domain, slab.unbroken, "vertices")
    places = slab.vertex[: slab.owned // 2]  # type: ignore[attr-defined]

    def function(levels: Array, width: int = count) -> fd.Function:
        tables = np.zeros((len(levels), slab.unbroken.owned, width))
        tables[:, places] = levels.reshape(len(levels), len(places), width)
        return spread.fill(fd.Function(with_components(domain.p1, width)), tables)

    (u_after, u_before), (p_after, p_before) = (
        np.hsplit(own, 2) for own in (at.u + k.nodal_offset, at.p)
    )
    state = np.vstack([at.initial, u_before])
    adjoint = np.vstack([p_after, p_before[-1:]])
    jumps = (
        np.vstack([u_after, u_before[-1:]]) - state,
        adjoint - np.vstack([p_after[:1], p_before]),
    )
    target, _ = np.split(by_node([c.whole_target for c in k.components]), 2)
    yield "state", function(state)
    yield "adjoint", function(adjoint)
    yield "target", function(np.tile(target, (len(state), 1)))
    yield "jumps", function(Unknowns(*jumps).array(), 2 * count)
    if system.bounds is not None:
        above, below = np.split(np.repeat(slab.at_nodes(slab.unbroken.cell_load(1.0)), count), 2)
        masses = below + above * (np.arange(slabs.steps) < slabs.steps - 1)[:, None]
        yield "multiplier", function(np.vstack([0 * above, np.hsplit(at.pulls, 2)[1] / masses]))


def _controls(domain: Domain, slabs: Slabs, at: Optimum, first: Solution) -> Iterator[OneControl]:
    """Yield the result of each control."""
    intervals, operator, penalty = slabs.intervals, slabs.system.control.operator, at.penalty
    sets, subgradient = set_numbers(at.y, penalty.bounds), penalty.subgradient(at.p_mean, at.y)
    units = np.eye(operator.domain.comm.allreduce(len(operator.measures)))[
        :, : len(operator.measures)
    ]
    for number in range(len(operator.spaces)):
        own = [i for i, k in enumerate(operator.parts) if k.number == number]
        times, spans = intervals.times[own[0]], [intervals.parts[i] for i in own]
        tables: Any = (
            [k[span].reshape(len(times) - 1, -1) * 1.0 for span in spans] for k in (at.y, sets)
        )
        schedule = Schedule(times.copy(), *(np.stack(k, -1) if own[1:] else k[0] for k in tables))
        whole = slice(spans[0].start, spans[-1].stop)
        pieces = np.unique(intervals.piece[whole])
        shapes = [operator.functions(operator.field(k, "show"))[number] for k in units[pieces]]
        fields = []
        for name, values in ("control", at.y), ("subgradient", subgradient):
            fields.append(_on_simplices(domain, shapes, intervals.by_slab(values)[:, pieces]))
            anchor(fields[-1], domain.snapshot).rename(name)
        support = float(np.average(at.y[whole] != 0, weights=penalty.measures[whole]))
        parameters = first._several[number].parameters if first._several else {}
        yield OneControl(fields[0], fields[1], None, schedule, support, parameters)


def _on_simplices(domain: Domain, shapes: list[fd.Function], weights: Array) -> fd.Function:
    """Return the Function that is in each slab a weighted sum of some on the first."""
    like = shapes[0]
    kind: Kind = "facets" if is_facetwise(like) else "cells"
    space = domain.trace if is_facetwise(like) else domain.dg0
    spread = repeated(domain, Domain.of(like.function_space().mesh()), kind)
    table = np.array([k.dat.data_ro.ravel() for k in shapes])
    function = fd.Function(with_components(space, math.prod(like.ufl_shape)))
    return spread.fill(function, (np.dot(own, table) for own in weights))
