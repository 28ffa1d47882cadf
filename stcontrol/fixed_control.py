"""The equations for a given control. They are the optimality system with equal bounds."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np

from . import arguments
from .errors import InputError
from .mesh.domain import Domain
from .mesh.functions import components_of, is_facetwise
from .optimality.coefficients import Coefficients
from .optimality.controls.actuators import Amplitudes
from .optimality.pins import AUTO, check_scheme
from .problem import data
from .problem.components import Each, entry, shared
from .problem.controls import Actuators, WallControl
from .problem.posing import posed
from .problem.problem import Problem
from .ranks import together, warn
from .results.solution import UPWINDED
from .solve import solve


def simulate(
    problem: Problem,
    mesh: fd.MeshGeometry,
    control: Any,
    *,
    scheme: str = "auto",
    rtol: float = 1e-8,
    max_iterations: int = 500,
    solver_parameters: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> fd.Function:
    """Return the state for this control, as a P1 Function. The keywords are those of `solve`.

    The control is any datum, such as `solution.control`, and is taken at the centre of each cell
    or facet. For Actuators it is an array like `solution.amplitudes`, or one number for all, or
    else their force. It acts only within `control_region`. The bounds and J play no part.
    """
    with posed(problem, mesh, progress) as (problem, domain, _):
        if isinstance(scheme, str) and getattr(control, "stcontrol_is_upwinded", False):
            scheme = "upwind" if scheme == AUTO else scheme
        problem = replace(
            problem,
            target=None,
            observation_region=None,
            terminal_target=0,
            terminal_weight=0,
            _costs=(),
            rho=1,
            mu=0,
            bounds=(None, None),
            sparsity="spacetime",
        )
        if isinstance(problem.control, Actuators):
            problem, control = _force(problem, domain, control)
        with together(domain.comm):
            given = _by_component(problem, control)
    with posed(problem, mesh, progress, **given):
        pieces = Coefficients(problem, domain).control.operator.parts.values()
        for own, (name, datum) in zip(pieces, given.items(), strict=True):
            own.sample(name, datum)  # For an error with its name.
    pairs = {c: (datum, datum) for c, datum in zip(problem.controlled, given.values(), strict=True)}
    return solve(
        replace(problem, bounds=Each(map(pairs.get, range(problem.components)))),
        mesh,
        scheme=scheme,
        rtol=rtol,
        max_iterations=max_iterations,
        solver_parameters=solver_parameters,
        progress=progress,
    ).state


def critical_mu(
    problem: Problem,
    mesh: fd.MeshGeometry,
    *,
    scheme: str = "auto",
    rtol: float = 1e-8,
    max_iterations: int = 500,
    solver_parameters: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> float:
    """Return the least number μ for which the zero control satisfies the optimality system.

    That is the largest |p̄| for z = 0, over the pieces in which z may move against p̄, or the
    largest norm of that in a group. The problem's own `mu` plays no part. The keywords are those
    of `solve`.
    """
    with posed(problem, mesh, progress) as (problem, domain, _):
        with together(domain.comm):
            check_scheme(scheme, problem)
        coefficients = Coefficients(problem, domain, scheme)
        control = coefficients.control
        lower, upper = control.penalty.bounds
        if place := control.operator.place(np.greater(lower, 0) | np.less(upper, 0)):
            raise InputError(f"bounds exclude zero near {place}, so no mu switches the control off")
        found = solve(
            replace(problem, mu=0, bounds=(0, 0), control=None, sparsity="spacetime"),
            mesh,
            scheme=scheme,
            rtol=rtol,
            max_iterations=max_iterations,
            solver_parameters=solver_parameters,
            progress=progress,
        )
        if UPWINDED in found.parameters:
            control = Coefficients(problem, domain, found.scheme).control
        _warn_of_the_control(coefficients)
        return control.penalty.critical_mu(
            control.operator.means(found.adjoint.dat.data_ro.ravel())
        )


def _warn_of_the_control(coefficients: Coefficients) -> None:
    """The problem that is solved has a control on the cells instead, and cannot warn of this."""
    if coefficients.problem.control is not None:
        for text in coefficients.missed_control():
            warn(coefficients.domain.comm, text)


def _by_component(problem: Problem, control: Any) -> dict[str, Any]:
    """Return the datum of each controlled component, by its name."""
    count = len(problem.controlled)
    if isinstance(control, fd.Function):
        if is_facetwise(control) and not isinstance(problem.control, WallControl):
            raise InputError("control lives on a wall, and the problem has no WallControl")
        if len(control.ufl_shape) == 1 and is_facetwise(control):
            control = components_of(control)
    if (listed := arguments.sequence(control)) and len(listed) == problem.components > count:
        control = [listed[c] for c in problem.controlled]
    elif listed and len(listed) != count and problem.components > 1:
        raise InputError(f"control has {len(listed)} entries, for {count} controlled component(s)")

    def check(name: str, datum: Any) -> Any:
        return data.checked(name, datum, ("x", "t"))

    each = shared("control", control, check, count, ())
    return {"control" + f"[{i}]" * (count > 1): entry(each, i) for i in range(count)}


def _force(problem: Problem, domain: Domain, control: Any) -> tuple[Problem, Any]:
    """Return the problem with a control on the cells, and that which amplitudes give."""
    assert isinstance(problem.control, Actuators)
    plain, count = replace(problem, control=None), len(problem.controlled)
    if isinstance(control, fd.Function) and not arguments.is_constant(control):
        return plain, control
    shape = (len(problem.control.shapes), count)[: 1 + (count > 1)]
    with together(domain.comm) as same:
        try:
            same["control"] = amplitudes = np.array(arguments.number(control), dtype=float)
        except (TypeError, ValueError):
            amplitudes = np.array(np.nan)
        if not np.isfinite(amplitudes).all() or (amplitudes.ndim and amplitudes.shape[1:] != shape):
            raise InputError(
                "control: for Actuators expected a number, or finite amplitudes with the shape "
                f"(intervals, {', '.join(map(str, shape))}), or solution.control"
            )
    coefficients = Coefficients(problem, domain)
    found = coefficients.control.operator
    assert isinstance(found.first, Amplitudes)
    if amplitudes.ndim and len(amplitudes) != found.first.shape[0]:
        raise InputError(
            f"control has {len(amplitudes)} intervals, and the Actuators have "
            f"{found.first.shape[0]} on this mesh. Give them steps=solution.times."
        )
    _warn_of_the_control(coefficients)
    table = np.broadcast_to(amplitudes, (found.first.shape[0], *shape)).reshape(-1, count)
    return plain, found.field(table.T.ravel()[: len(found.measures)])
