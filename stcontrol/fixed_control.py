"""The equations for a given control. They are the optimality system with equal bounds."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np

from . import arguments
from .errors import InputError
from .mesh.domain import Domain
from .mesh.functions import components_of, is_facetwise
from .optimality.coefficients import Coefficients
from .optimality.pins import AUTO, check_scheme, first_scheme
from .optimality.probe import has_varying_data
from .optimality.result import values_of
from .optimality.system import System
from .optimality.unknowns import Array, Unknowns
from .problem import data
from .problem.components import Each, entry, shared
from .problem.controls import Actuators, CellControl, ControlKind, InitialControl, WallControl
from .problem.posing import posed
from .problem.problem import Problem, controls, has_state_bounds, unconstrained, with_own
from .ranks import together, warn
from .results.solution import Solution
from .solve import solve

_ROUND_OFF = 1e-6  # Of the state's range, for a state that is solved for.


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

    The control is any datum, such as `solution.control`, and acts by its mean over each cell
    or facet. For Actuators it is an array like `solution.amplitudes`, or one number for all, or
    else their force. For several controls it is a list, such as `solution.controls`.
    It acts only within `control_region`. The bounds and J play no part.
    """
    with posed(problem, mesh, progress) as (problem, domain, _):
        kinds = controls(problem)
        with together(domain.comm):
            given = _for_each(control, len(kinds))
        if isinstance(scheme, str) and getattr(given[0], "stcontrol_is_upwinded", False):
            scheme = "upwind" if scheme == AUTO else scheme
        problem = replace(
            problem,
            target=None,
            observation_region=None,
            terminal_target=0,
            terminal_weight=0,
            target_weight=1,
            costs=(),
            state_bounds=None,
            budget=None,
            rho=1,
            mu=0,
            bounds=(None, None),
            sparsity="spacetime",
        )
        problem = with_own(problem, rho=None, mu=None, bounds=None, sparsity=None, linear_cost=None)
        with together(domain.comm):
            check_scheme(scheme, problem)
        plain, named = [], []
        for number, (kind, own) in enumerate(zip(controls(problem), given, strict=True)):
            kind, own = _on_simplices(replace(problem, control=kind), domain, own, scheme)
            name = "control" + f"[{number}]" * (len(kinds) > 1)
            plain.append(replace(kind, steady=False) if kind.is_steady else kind)  # type: ignore[call-arg]
            with together(domain.comm):
                named.append(_by_component(name, problem, kind, own))
        every = {name: datum for own in named for name, datum in own.items()}
    with posed(problem := replace(problem, control=plain), mesh, progress, **every):
        parts = Coefficients(problem, domain).control.operator.parts
        for part, (name, datum) in zip(parts, every.items(), strict=True):
            part.operator.sample(name, datum)  # For an error with its name.
    for number, own in enumerate(named):
        pairs = {
            c: (datum, datum) for c, datum in zip(problem.controlled, own.values(), strict=True)
        }
        plain[number] = replace(
            plain[number], bounds=Each(map(pairs.get, range(problem.components)))
        )
    return solve(
        replace(problem, control=plain),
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
    largest norm of that in a group. It stands for every `mu` of the problem. The keywords are those
    of `solve`.
    """
    with posed(problem, mesh, progress) as (problem, domain, _):
        options = {"rtol": rtol, "max_iterations": max_iterations, "progress": progress}
        found = at_rest(problem, domain, scheme, solver_parameters=solver_parameters, **options)
        coefficients = Coefficients(problem, domain, found.scheme)
        u, p = Unknowns.of(values_of(found, coefficients.domain))
        if has_state_bounds(problem):
            _check_at_rest(System(problem, domain, found.scheme), u - coefficients.nodal_offset)
        control = coefficients.control.at(Unknowns(u - coefficients.nodal_offset, p).array())
        return control.penalty.critical_mu(control.p_mean(p))


def at_rest(problem: Problem, domain: Domain, scheme: str, **options: Any) -> Solution:
    """Return u and p for the zero control, which the bounds must allow. See `solve`."""
    with together(domain.comm):
        check_scheme(scheme, problem)
    control = Coefficients(problem, domain).control
    lower, upper = control.penalty.bounds
    if place := control.operator.place(np.greater(lower, 0) | np.less(upper, 0)):
        raise InputError(f"bounds exclude zero near {place}, so no mu switches the control off")
    idle = with_own(unconstrained(problem), mu=0, bounds=(0, 0), sparsity="spacetime")
    return solve(idle, domain.mesh, scheme=scheme, **options)


def _check_at_rest(system: System, u: Array) -> None:
    if (bounds := system.bounds) and system.domain.anywhere(
        bounds.excess(u) > _ROUND_OFF * bounds.ranges(u)
    ):
        raise InputError(
            f"state_bounds: no mu switches the control off, since then {bounds.worst(u)}"
        )


def _for_each(control: Any, count: int) -> list[Any]:
    """Return what is given for each of so many controls."""
    listed = arguments.sequence(control)
    if count > 1 and listed is None and isinstance(arguments.number(control), Real):
        listed = (control,) * count
    if count == 1 and not (listed and isinstance(listed[0], Solution)):
        listed = (control,)
    if listed is None or len(listed) != count:
        raise InputError(f"control: expected a list with an entry for each of the {count} controls")
    return [k.control if isinstance(k, Solution) else k for k in listed]


def _by_component(label: str, problem: Problem, kind: ControlKind, control: Any) -> dict[str, Any]:
    """Return the datum of each controlled component, by its name."""
    count, is_of_x = len(problem.controlled), kind.is_steady or isinstance(kind, InitialControl)
    if isinstance(control, fd.Function):
        if is_facetwise(control) and not kind.walls:
            raise InputError("control lives on a wall, and the problem has no WallControl")
        if len(control.ufl_shape) == 1 and is_facetwise(control):
            control = components_of(control)
    if (listed := arguments.sequence(control)) and len(listed) == problem.components > count:
        control = [listed[c] for c in problem.controlled]
    elif listed and len(listed) != count and problem.components > 1:
        raise InputError(f"control has {len(listed)} entries, for {count} controlled component(s)")

    def check(name: str, datum: Any) -> Any:
        if data.accepts(datum, ("x",)) and not data.accepts(datum, ("x", "t")) and is_of_x:
            return data.checked(name, lambda x, _: datum(x), ("x", "t"))
        return data.checked(name, datum, ("x", "t"))

    each = shared("control", control, check, count, ())
    return {label + f"[{i}]" * (count > 1): entry(each, i) for i in range(count)}


def _on_simplices(
    problem: Problem, domain: Domain, control: Any, scheme: str
) -> tuple[ControlKind, Any]:
    """Return a problem's one control and its datum. Actuators become a control by their force."""
    (kind,), count = controls(problem), len(problem.controlled)
    if not isinstance(kind, Actuators):
        return kind, control
    plain = WallControl(kind.walls, kind.gain) if kind.walls else CellControl(kind.gain)
    if isinstance(kind.gain, float) and has_varying_data(
        problem.reaction, domain, problem.components
    ):
        # With a gain that is no number, the data keep the means that they have beside shapes.
        plain = replace(plain, gain=fd.Constant(kind.gain))
    if isinstance(control, fd.Function) and not arguments.is_constant(control):
        return plain, control
    shape = (len(kind.shapes), count)[: 1 + (count > 1)]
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
    coefficients = Coefficients(problem, domain, first_scheme(scheme, domain))
    found = coefficients.control.operator
    intervals = found.parts[0].operator.shape[0]
    if amplitudes.ndim and len(amplitudes) != intervals:
        raise InputError(
            f"control has {len(amplitudes)} intervals, and the Actuators have "
            f"{intervals} on this mesh. Give them steps=solution.times."
        )
    for text in coefficients.missed_data():  # The problem that is solved has no shapes.
        warn(domain.comm, text)
    table = np.broadcast_to(amplitudes, (intervals, *shape)).reshape(-1, count)
    return plain, found.field(table.T.ravel()[: len(found.measures)])
