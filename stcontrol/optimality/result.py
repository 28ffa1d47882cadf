"""From the iterate of a system to a Solution, and back."""

import math
from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np

from ..backend.phases import phase
from ..mesh.functions import field, with_components
from ..mesh.snapshot import anchor
from ..problem.components import Each
from ..problem.controls import WallControl
from ..problem.problem import Problem, parts
from ..progress import Step
from ..results.sets import ZERO_SET, set_numbers
from ..results.solution import VARYING, Schedule, Solution
from . import terms
from .kinds.actuators import Amplitudes
from .system import System
from .unknowns import Array, Unknowns, by_node


def solution_of(
    system: System, converged: bool, residual: float, history: Sequence[Step]
) -> Solution:
    """Return a copy of the iterate, with its control and its objective."""
    k, control, z = system.coefficients, system.control, system.z
    with phase("result"), np.errstate(all="ignore"):
        (u, p), parameters = Unknowns.of(system.values), _parameters(system.problem)
        state = k.nodal_offset + u
        u = state - k.nodal_offset  # So a saved state, which is rounded, has the same J.
        fields = {
            "state": field(k.space, state),
            "adjoint": field(k.space, p),
            "target": field(k.space, by_node([c.whole_target for c in k.components])),
            "control": control.field(z),
            "subgradient": control.field(control.subgradient(system.p_mean, z)),
        }
        tracking, schedule = system.tracking(u), None
        if not tracking > 1e-3 * system.tracking_at_zero:  # Then its three terms cancel.
            each = k.each(field(k.space, u))
            tracking = float(fd.assemble(sum(terms.tracking(*c) for c in each)))
        if isinstance(kind := control.kind, Amplitudes):
            tables = (_table(system, values) for values in (z, set_numbers(z, control.bounds)))
            schedule = Schedule(kind.times.copy(), *tables)
        elif VARYING in parameters["bounds"]:
            fields["sets"] = control.field(set_numbers(z, control.bounds) - ZERO_SET)
            fields["sets"].dat.data[:] += ZERO_SET
        if any(c.wanted and not (isinstance(c.weights, float) and c.weights) for c in k.components):
            flags = [np.full(len(k.domain.cell_volumes()), 1.0 * c.weights) for c in k.components]
            fields["observed"] = field(with_components(k.domain.dg0, len(flags)), by_node(flags))
        for name, function in fields.items():
            anchor(function, system.domain.snapshot).rename(name)
        return Solution(
            _sets=fields.pop("sets", None),
            _observed=fields.pop("observed", None),
            _schedule=schedule,
            **fields,
            objective=tracking + control.cost(z),
            tracking_error=math.sqrt(2 * abs(tracking)),
            converged=converged,
            residual=residual,
            support=control.integral(np.asarray(z != 0)) / control.integral(1.0),
            scheme=system.scheme,
            history=tuple(history),
            parameters=parameters,
        )


def values_of(solution: Solution) -> Array:
    """Return u and p of a Solution. A system's unknowns are those less its `origin`."""
    return Unknowns(*(k.dat.data_ro.ravel() for k in (solution.state, solution.adjoint))).array()


def _table(system: System, values: Any) -> Array:
    tables = [pieces.table(own).astype(float) for _, pieces, own in system.control.each(values)]
    return np.stack(tables, axis=-1) if len(tables) > 1 else tables[0]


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
        parameters["control"] = "wall" if isinstance(problem.control, WallControl) else "actuators"
    if problem.sparsity != "spacetime":
        parameters["sparsity"] = problem.sparsity
    if len(every) > 1:
        parameters["components"], parameters["controlled"] = len(every), list(problem.controlled)
        parameters["observed"] = [
            c for c, k in enumerate(every) if k.target is not None or k.terminal_target is not None
        ]
    return parameters
