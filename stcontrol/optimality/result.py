"""From the iterate of a system to a Solution, and back."""

import math
from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np

from ..backend.phases import phase
from ..mesh.functions import field
from ..mesh.snapshot import anchor
from ..problem.problem import Problem, final_weight
from ..progress import Step
from ..results.sets import set_numbers
from ..results.solution import VARYING, Solution
from . import terms
from .system import System
from .unknowns import Array, Unknowns


def solution_of(
    system: System, converged: bool, residual: float, history: Sequence[Step]
) -> Solution:
    """Return a copy of the iterate, with its control and its objective."""
    k, domain, control, z = system.coefficients, system.domain, system.control, system.z

    def result(space: fd.FunctionSpace, name: str, values: Any) -> fd.Function:
        return anchor(field(space, values, name), domain.snapshot)

    with phase("result"), np.errstate(all="ignore"):
        (u, p), parameters = Unknowns.of(system.values), _parameters(system.problem)
        state = result(domain.p1, "state", u)
        tracking, sets = system.tracking(u), None
        if not tracking > 1e-3 * system.tracking_at_zero:  # Then its three terms cancel.
            tracking = float(fd.assemble(terms.tracking(k, state)))
        if VARYING in parameters["bounds"]:
            sets = result(control.space, "sets", set_numbers(z, control.bounds))
        return Solution(
            state=state,
            adjoint=result(domain.p1, "adjoint", p),
            target=result(domain.p1, "target", k.nodal_target),
            control=result(control.space, "control", z),
            subgradient=result(control.space, "subgradient", control.subgradient(system.p_mean, z)),
            objective=tracking + control.cost(z),
            tracking_error=math.sqrt(2 * abs(tracking)),
            converged=converged,
            residual=residual,
            support=control.integral(np.asarray(z != 0)) / domain.volume,
            scheme=system.scheme,
            history=tuple(history),
            parameters=parameters,
            _sets=sets,
        )


def values_of(solution: Solution) -> Array:
    """Return the unknowns of a Solution."""
    return Unknowns(solution.state.dat.data_ro, solution.adjoint.dat.data_ro).array()


def _parameters(problem: Problem) -> dict[str, Any]:
    mu, lower, upper = (
        k if k is None or isinstance(k, float) else VARYING for k in (problem.mu, *problem.bounds)
    )
    parameters = {"rho": problem.rho, "mu": mu, "bounds": (lower, upper)}
    if problem.terminal_target is not None:
        parameters["terminal_weight"] = final_weight(problem)
    return parameters
