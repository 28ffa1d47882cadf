"""Turn the iterate of Newton's method into a Solution."""

import firedrake as fd

from .data import frozen
from .newton import Newton
from .phases import phase
from .solution import Solution


@phase("result")
def solution_of(newton: Newton) -> Solution:
    """Return a copy of the iterate, with its control and its objective."""
    system, forms, domain = newton.system, newton.system.forms, newton.system.domain
    if not newton.error.converged:
        system.move_to(system.values)  # A barrier step that was cut off leaves its own control.
    state, adjoint = fd.Function(domain.p1, name="state"), fd.Function(domain.p1, name="adjoint")
    state.dat.data[:], adjoint.dat.data[:] = system.values.T
    control = fd.Function(domain.dg0, name="control").assign(system.control)
    subgradient = fd.Function(domain.dg0, name="subgradient")
    support = fd.assemble(fd.conditional(fd.eq(control, 0), 0, 1) * forms.dx_mean)
    return Solution(
        state=state,
        adjoint=adjoint,
        control=control,
        subgradient=subgradient.interpolate(forms.subgradient(adjoint, control)),
        objective=float(fd.assemble(forms.objective(state, control))),
        converged=newton.error.converged,
        residual=newton.error.relative,
        support=float(support / domain.volume),
        scheme=system.scheme,
        history=tuple(newton.history),
        parameters={name: getattr(system.problem, name) for name in ("rho", "mu", "bounds")},
        _target=frozen(forms.target),
    )
