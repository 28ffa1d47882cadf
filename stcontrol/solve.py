"""Solve a problem, from coarse meshes to fine."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import stop_annotating

from . import arguments
from .diagnosis import explain, warn_if_too_coarse
from .errors import ConvergenceError, InputError
from .globalisation import Outcome, converge
from .linear_solver import LinearSolver, checked_parameters
from .mesh.domain import Domain
from .mesh.levels import coarser_meshes, finer_meshes
from .mesh.transfer import transfer
from .newton import Newton
from .pins import check_scheme
from .problem import Problem, check_problem
from .progress import Progress
from .solution import Solution
from .system import Array, System

# A coarser mesh only gives a start, so it needs neither the user's accuracy nor a long search.
_COARSE_RTOL = 1e-4
_COARSE_STEPS = 80


@dataclass(frozen=True)
class _Start:
    """Values of (u, p) on some mesh."""

    domain: Domain
    values: Array


def solve(
    problem: Problem,
    mesh: fd.MeshGeometry,
    *,
    scheme: str = "consistent",
    rtol: float = 1e-5,
    max_iterations: int = 500,
    refinements: int = 0,
    initial_guess: Solution | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> Solution:
    """Return the optimal control of `problem` on a simplex mesh whose last coordinate is time.

    Args:
        scheme: "consistent", whose adjoint gives the exact gradient of the discrete J, or "paper".
        rtol: The residual to reach, relative to that of the cold start on the final mesh.
        max_iterations: The most Newton steps on the final mesh.
        refinements: Solve on `mesh` refined uniformly this many times.
        initial_guess: A Solution, on any mesh, to start from.
        solver_parameters: PETSc options for the linear solver, laid over the defaults.
        progress: Whether to print each mesh and Newton step.

    Raises:
        InputError: An argument is wrong.
        ConvergenceError: No solution was found. The error holds the last iterate.
    """
    check_problem(problem)
    check_scheme(scheme)
    rtol = arguments.positive("rtol", rtol)
    if rtol >= 1:
        raise InputError(f"rtol={rtol:g}: must be below 1, or the cold start would pass")
    max_iterations = arguments.integer("max_iterations", max_iterations, minimum=0)
    refinements = arguments.integer("refinements", refinements, minimum=0)

    with stop_annotating():
        domain = Domain(mesh)
        parameters = checked_parameters(solver_parameters, domain.comm)
        start = _checked_start(initial_guess, domain)
        log = Progress(domain.comm, progress)
        system = System(problem, domain, scheme)  # Checks the data, so it precedes the long work.
        if refinements:
            log.say(f"Refining the mesh {refinements} time(s)")
        *below, finest = [domain, *map(Domain, finer_meshes(domain, refinements))]
        if finest is not domain:
            system = System(problem, finest, scheme)

        newton = _newton(system, start, parameters, rtol, max_iterations, log)
        if not newton.error.converged:
            # A guess replaces the levels that are not clearly finer than its own mesh.
            known = 0 if start is None else 1.5 * start.domain.p1.dim()
            coarser = coarser_meshes(domain, more_vertices_than=known)
            levels = [level for level in [*map(Domain, coarser), *below] if level.p1.dim() > known]
            count = len(levels) + 1
            for number in range(1, count):
                level = levels.pop(0)
                log.say(f"Mesh {number} of {count}: {level.p1.dim():,} vertices")
                start = _solve_coarse(problem, level, scheme, start, parameters, log)
            log.say(f"Mesh {count} of {count}: {finest.p1.dim():,} vertices")
            if count > 1:
                _begin(newton, start)
        outcome = converge(newton)
        solution = _solution(newton)
        if outcome is not Outcome.CONVERGED:
            raise ConvergenceError(explain(outcome, newton), solution)
        warn_if_too_coarse(system)
        return solution


def _checked_start(guess: object, domain: Domain) -> _Start | None:
    if guess is None:
        return None
    if not isinstance(guess, Solution):
        raise InputError(f"initial_guess: expected a Solution, got {type(guess).__name__}")
    source = Domain(guess.state.function_space().mesh())
    if source.dimension != domain.dimension:
        raise InputError(
            f"initial_guess has d = {source.dimension}, and the mesh has d = {domain.dimension}"
        )
    values = np.column_stack([guess.state.dat.data_ro, guess.adjoint.dat.data_ro])
    if source.anywhere(~np.isfinite(values)):
        raise InputError("initial_guess holds NaN or infinite values")
    return _Start(source, values)


def _newton(
    system: System,
    start: _Start | None,
    parameters: Mapping[str, Any],
    rtol: float,
    max_steps: int,
    log: Progress,
) -> Newton:
    linear_solver = LinearSolver(system.domain, system.pinned, parameters, log.say)
    newton = Newton(system, linear_solver, rtol, max_steps, log.step)
    if start is not None and not newton.error.converged:
        _begin(newton, start)
    return newton


def _begin(newton: Newton, start: _Start | None) -> None:
    """Move Newton to `start`, or to the cold start if there is none that can be evaluated."""
    if start is not None:
        newton.restart(transfer(start.values, start.domain, newton.system.domain))
    if start is None or not np.isfinite(newton.error.excess):
        newton.restart(newton.system.cold_start)


def _solve_coarse(
    problem: Problem,
    domain: Domain,
    scheme: str,
    start: _Start | None,
    parameters: Mapping[str, Any],
    log: Progress,
) -> _Start | None:
    """Return the solution on a coarser mesh. A failure here says little about the next mesh."""
    try:
        system = System(problem, domain, scheme)
    except InputError as error:  # A singular datum can hit a quadrature point of this mesh alone.
        log.say(f"  skipped: {error}")
        return start
    newton = _newton(system, start, parameters, _COARSE_RTOL, _COARSE_STEPS, log)
    if converge(newton) is not Outcome.CONVERGED:
        log.say("  no solution on this mesh, so the next starts afresh")
        return None
    return _Start(domain, system.values)


def _solution(newton: Newton) -> Solution:
    system, forms, domain = newton.system, newton.system.forms, newton.system.domain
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
    )
