"""From the iterate of a system to a Solution, and back."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..backend.phases import phase
from ..mesh.functions import field, with_components
from ..mesh.snapshot import anchor
from ..problem.components import Each
from ..problem.problem import Problem, parts
from ..progress import Step
from ..results.sets import ZERO_SET, set_numbers
from ..results.solution import VARYING, Solution
from .system import System
from .unknowns import Array, Unknowns, by_node


def solution_of(
    system: System, converged: bool, residual: float, history: Sequence[Step]
) -> Solution:
    """Return a copy of the iterate, with its control and its objective."""
    k = system.coefficients
    operator, penalty = system.control.operator, system.control.penalty
    z = system.iterate.z
    with phase("result"), np.errstate(all="ignore"):
        parameters = _parameters(system.problem)
        state = k.nodal_offset + system.iterate.u
        u = state - k.nodal_offset  # So a saved state, which is rounded, has the same J.
        costs = {cost: cost.value_at(u, exactly=True) for cost in k.objective.costs}
        fields = {
            "state": field(k.space, state),
            "adjoint": field(k.space, system.iterate.p),
            "target": field(k.space, by_node([c.whole_target for c in k.components])),
            "control": operator.field(z),
            "subgradient": operator.field(penalty.subgradient(system.iterate.p_mean, z)),
        }
        schedule = operator.amplitudes(z, penalty.bounds)
        if schedule is None and VARYING in parameters["bounds"]:
            fields["sets"] = operator.field(set_numbers(z, penalty.bounds) - ZERO_SET)
            fields["sets"].dat.data[:] += ZERO_SET
        if any(c.wanted and k.domain.anywhere(np.logical_not(c.is_observed)) for c in k.components):
            flags = [
                np.full(len(k.domain.cell_volumes()), 1.0 * c.is_observed) for c in k.components
            ]
            fields["observed"] = field(with_components(k.domain.dg0, len(flags)), by_node(flags))
        for name, function in fields.items():
            anchor(function, system.domain.snapshot).rename(name)
        return Solution(
            _sets=fields.pop("sets", None),
            _observed=fields.pop("observed", None),
            _schedule=schedule,
            **fields,
            objective=sum(costs.values()) + penalty.cost(z),
            tracking_error=math.sqrt(2 * abs(sum(costs[cost] for cost in k.objective.misfits))),
            converged=converged,
            residual=residual,
            support=penalty.integral(np.asarray(z != 0)) / penalty.integral(1.0),
            scheme=system.scheme,
            history=tuple(history),
            parameters=parameters,
        )


def values_of(solution: Solution) -> Array:
    """Return u and p of a Solution. A system's unknowns are those less its `origin`."""
    return Unknowns(*(k.dat.data_ro.ravel() for k in (solution.state, solution.adjoint))).array()


def _parameters(problem: Problem) -> dict[str, Any]:
    every = parts(problem)
    controlled = [every[c] for c in problem.controlled]

    def plain(values: Any) -> Any:
        first, *others = values
        is_plain = isinstance(first, float | None) and all(k is first or k == first for k in others)
        return first if is_plain else VARYING

    parameters = {
        "rho": list(problem.rho) if isinstance(problem.rho, Each) else problem.rho,
        "mu": plain(part.mu for part in controlled),
        "bounds": tuple(map(plain, zip(*(part.bounds for part in controlled), strict=True))),
    }
    if any(part.terminal_target is not None for part in every):
        weights = [part.final_weight for part in every]
        parameters["terminal_weight"] = weights if len(every) > 1 else weights[0]
    if problem.control is not None:
        parameters["control"] = problem.control.name
    if problem.sparsity != "spacetime":
        parameters["sparsity"] = problem.sparsity
    if len(every) > 1:
        parameters["components"], parameters["controlled"] = len(every), list(problem.controlled)
        parameters["observed"] = [
            c for c, k in enumerate(every) if k.target is not None or k.terminal_target is not None
        ]
    return parameters
