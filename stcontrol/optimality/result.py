"""Turn the iterate of Newton's method into a Solution."""

import math
from typing import Any

import firedrake as fd

from ..backend.phases import phase
from ..mesh.snapshot import anchor
from ..newton.iteration import Newton
from ..problem.problem import Problem, final_weight
from ..results.sets import set_numbers
from ..results.solution import VARYING, Solution


@phase("result")
def solution_of(newton: Newton) -> Solution:
    """Return a copy of the iterate, with its control and its objective."""
    system, forms, domain = newton.system, newton.system.forms, newton.system.domain
    if not newton.error.converged:
        system.move_to(system.values)  # A barrier step that was cut off leaves its own control.

    def field(space: fd.FunctionSpace, name: str) -> fd.Function:
        return anchor(fd.Function(space, name=name), domain.snapshot)

    state, adjoint, target = (field(domain.p1, name) for name in ("state", "adjoint", "target"))
    state.dat.data[:], adjoint.dat.data[:] = system.values.T
    target.dat.data[:] = forms.nodal_target
    control, subgradient = (field(domain.dg0, name) for name in ("control", "subgradient"))
    control.assign(system.control)
    support = fd.assemble(fd.conditional(fd.eq(control, 0), 0, 1) * forms.dx_mean)
    tracking = float(fd.assemble(forms.tracking(state)))
    parameters, sets = _parameters(system.problem), None
    if VARYING in parameters["bounds"]:
        sets = field(domain.dg0, "sets")
        sets.dat.data[:] = set_numbers(control.dat.data_ro, forms.constraints.bounds)
    return Solution(
        state=state,
        adjoint=adjoint,
        target=target,
        control=control,
        subgradient=subgradient.interpolate(forms.subgradient(adjoint, control)),
        objective=tracking + float(fd.assemble(forms.cost(control))),
        tracking_error=math.sqrt(2 * abs(tracking)),
        converged=newton.error.converged,
        residual=newton.error.relative,
        support=float(support / domain.volume),
        scheme=system.scheme,
        history=tuple(newton.history),
        parameters=parameters,
        _sets=sets,
    )


def _parameters(problem: Problem) -> dict[str, Any]:
    mu, lower, upper = (
        k if k is None or isinstance(k, float) else VARYING for k in (problem.mu, *problem.bounds)
    )
    parameters = {"rho": problem.rho, "mu": mu, "bounds": (lower, upper)}
    if problem.terminal_target is not None:
        parameters["terminal_weight"] = final_weight(problem)
    return parameters
