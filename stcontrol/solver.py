"""Solve a problem in one scheme, from coarse meshes to fine."""

import copy
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from . import arguments
from .backend.phases import phase
from .errors import ConvergenceError, InfeasibleError, InputError
from .io.checkpoint import Checkpoint
from .linear.solver import checked_parameters
from .mesh.broken import has_levels
from .mesh.capacity import check_indices
from .mesh.domain import Domain
from .mesh.levels import (
    Level,
    Steps,
    coarser_levels,
    finer_domains,
    forget_large_levels,
    levels_within,
)
from .mesh.snapshot import as_computed
from .mesh.transfer import Nodal
from .newton.diagnosis import explain
from .newton.globalisation import Outcome, converge
from .newton.iteration import Newton
from .newton.nesting import climb
from .newton.settings import SETTINGS
from .newton.true_states import least_true_state
from .optimality.causes import suspicions
from .optimality.coefficients import CAUSAL
from .optimality.constraints.budget import Budget
from .optimality.controls.few import Schedule
from .optimality.controls.joined import needs_layers
from .optimality.controls.penalty import Linearised
from .optimality.guess import Guess
from .optimality.jacobian import Jacobian
from .optimality.mesh_data import MeshData
from .optimality.pins import AUTO, SCHEMES, check_scheme, first_scheme, without_levels
from .optimality.result import nodes_for, solution_of, values_of
from .optimality.system import System
from .paths import PathLike
from .problem.problem import Problem
from .progress import Progress
from .ranks import are_same_ranks, together
from .results.solution import UPWINDED, Solution, check_solution

# An adaptive run tightens rtol with its mesh, but not into round-off.
_TIGHTEST_SHARED = 1e-8
# A finer mesh on which the solution must travel for more steps does not confirm it.
_FINER_STEPS = 40


class Solver:
    """The checked arguments of a call, for solves on its mesh and on others.

    "auto" means "causal" if the mesh has levels of time and the call `keeps_levels`. `watch` sees
    Newton's method before it begins on the final mesh, and after each step on any.
    """

    def __init__(
        self,
        problem: Problem,
        domain: Domain,
        log: Progress,
        scheme: str,
        rtol: float,
        max_iterations: int,
        solver_parameters: Mapping[str, Any] | None,
        *,
        keeps_levels: bool = True,
    ) -> None:
        self._problem, self.domain, self.log = problem, domain, log
        self.watch: Callable[[Newton[System]], None] = lambda _: None
        with together(self.domain.comm) as same:
            check_scheme(scheme, problem)
            self._rtol = arguments.positive("rtol", rtol)
            if self._rtol >= 1:
                raise InputError(
                    f"rtol={self._rtol:g}: must be below 1, or the cold start would pass"
                )
            self._max_steps = arguments.integer("max_iterations", max_iterations, minimum=0)
            same |= {"scheme": scheme, "rtol": self._rtol, "max_iterations": self._max_steps}
        self._is_open = scheme == AUTO
        self._scheme = first_scheme(scheme, domain) if keeps_levels else without_levels(scheme)
        check_indices(domain.mesh, problem.components)
        self.parameters = checked_parameters(solver_parameters, self.domain.comm)

    @property
    def is_automatic(self) -> bool:
        """Whether it solves in "consistent", and may turn to its `upwinded` twin."""
        return self._is_open and self._scheme in ("consistent", "upwind")

    @property
    def is_causal(self) -> bool:
        """Whether it solves in "causal"."""
        return self._scheme == CAUSAL

    def upwinded(self) -> "Solver":
        """Return the solver to which "auto" turns."""
        twin = copy.copy(self)
        twin._scheme, twin.watch = "upwind", lambda _: None
        return twin

    def with_mu(self, mu: float) -> "Solver":
        """Return the solver for another μ."""
        twin = copy.copy(self)
        twin._problem = replace(self._problem, mu=mu)
        return twin

    def checkpoint(self, path: PathLike | None, **settings: object) -> Checkpoint | None:
        """Open the call's checkpoint, which is valid for these settings alone."""
        with together(self.domain.comm) as same:
            same["checkpoint"] = path and "a file"
        if path is None:
            return None
        file = Checkpoint(path, self.domain, self.log)
        if self._is_open and file.scheme in SCHEMES and file.scheme != self._scheme:
            with suppress(InputError):  # Else it belongs to another problem, as `claim` will say.
                check_scheme(file.scheme, self._problem)
                self._scheme = first_scheme(file.scheme, self.domain)
                self._is_open = file.scheme == "consistent"
        file.claim(self._system(self.domain), self._is_open, **settings)
        return file

    def solve(
        self,
        domain: Domain,
        start: Nodal | None,
        *,
        refinements: int = 0,
        file: Checkpoint | None = None,
        share: float = 1,
    ) -> tuple[Solution, System]:
        """Return the solution to this `share` of rtol, and the system whose iterate it is."""
        system, log = self._system(domain), self.log  # Checks the data before the long work.
        if refinements:
            log.say(f"Refining the mesh {refinements} time(s)")
        with phase("meshes"):
            *below, finest = [domain, *finer_domains(domain, refinements, self._problem.components)]
        if finest is not domain:
            system = self._system(finest)
        rtol = min(self._rtol, max(share * self._rtol, _TIGHTEST_SHARED))
        newton = self._newton(system, rtol, self._max_steps, file)
        self.watch(newton)
        if file is not None and file.notes is not None:
            start = _resumed(file, newton)
        has_begun = start is not None or system.is_solved_cold
        if has_begun:
            newton.begin(start)
        if not (has_begun and newton.is_solved):
            # A guess replaces the levels that are not clearly finer than its own mesh.
            known = 0 if start is None else 1.5 * start.domain.unbroken.p1.dim()
            longest = trusted_steps(system)
            levels = [
                *coarser_levels(
                    domain, longest, max(known, fewest_vertices(system)), system.is_causal
                ),
                *levels_within(below, longest),
            ]
            coarse = [
                (k.vertices, partial(self.coarse_newton, k)) for k in levels if known < k.vertices
            ]
            if coarse or not has_begun:
                found = climb(coarse, start, log, partial(self._keep_level, file))
                log.mesh(len(coarse) + 1, len(coarse) + 1, finest.p1.dim())
                newton.begin(found)
                del found
                forget_large_levels(domain)
        steps_before, outcome = len(newton.history), converge(newton)
        solution = self.result_of(newton)
        if file is not None and len(newton.history) == steps_before:
            file.save(solution, is_on_final_mesh=True)
        if outcome is not Outcome.CONVERGED:
            raise self.failure(outcome, newton, solution)
        return solution, system

    def final_newton(self) -> Newton[System]:
        """Return Newton's method on the call's own mesh."""
        return self._newton(self._system(self.domain), self._rtol, self._max_steps)

    def coarse_newton(self, coarser: Level) -> Newton[System]:
        """Return Newton's method on a mesh that only gives a start."""
        level = coarser.domain()
        is_stuck = self._scheme == CAUSAL and not has_levels(level)
        scheme = "upwind" if is_stuck else self._scheme
        system = System(self._problem, level, scheme, data_on=partial(MeshData, is_coarse=True))
        return self._newton(system, SETTINGS.coarse_rtol, SETTINGS.coarse_steps)

    def settles(self, finer: System, solved: System) -> bool:
        """Return whether a few steps take a system on a finer mesh from a solution to its own."""
        newton = Newton(finer, Jacobian(finer, self.parameters), SETTINGS.coarse_rtol, _FINER_STEPS)
        newton.begin(Guess.of(solved, is_level=False))
        return converge(newton) is Outcome.CONVERGED

    def result_of(self, newton: Newton[System]) -> Solution:
        """Return Newton's iterate as a Solution."""
        return self._solution(newton, newton.is_solved)

    def failure(self, outcome: Outcome, newton: Newton[System], last: Solution) -> ConvergenceError:
        """Return the error for a solve that has ended with `last`. It moves the iterate."""
        system, best = newton.system, None
        if outcome is Outcome.INFEASIBLE and system.bounds is not None:
            budget = " or the budget" * (system.budget is not None)
            message = (
                "The problem is infeasible: no admissible control was found that keeps the "
                "state_bounds. With the least violation, which is error.best, "
                f"{system.bounds.worst(system.iterate.u)}. Widen state_bounds or the control's "
                f"bounds{budget}."
            )
            if not system.is_causal:
                message += (
                    f" In scheme={system.scheme!r} a sharp layer alone can break a bound. "
                    "On a mesh with levels of time, scheme='causal' keeps the range of the data."
                )
            return InfeasibleError(message, last, best=last)
        message = explain(outcome, newton, *suspicions(system, newton.error.relative))
        newton.free()
        newton.say("No solution was found. Looking for the best control that has a state")
        if found := least_true_state(
            newton, lambda: Newton(system, Jacobian(system, {}), 1e-8, 50)
        ):
            values, z = found
            newton.restart(values)
            system.hold(Linearised(z, 0 * z))
            best = self._solution(newton, converged=False)
            if system.control.penalty.count_free():
                message += (
                    f"\n- error.best obeys the state equation, and has J = {best.objective:.6g}."
                )
        return ConvergenceError(message, last, best=best)

    def _solution(self, newton: Newton[System], converged: bool) -> Solution:
        found = solution_of(newton.system, converged, newton.error.relative, newton.history)
        if self.is_automatic and found.scheme == "upwind":
            return replace(found, parameters=found.parameters | {UPWINDED: True})
        return found

    def _keep_level(self, file: Checkpoint | None, newton: Newton[System]) -> Nodal:
        if file is not None:  # The solution on a coarser mesh is not the one that was asked for.
            file.save(self._solution(newton, converged=False), is_on_final_mesh=False)
        return Guess.of(newton.system, is_level=True)

    def _system(self, domain: Domain) -> System:
        return System(self._problem, domain, first_scheme(self._scheme, domain))

    def _newton(
        self, system: System, rtol: float, max_steps: int, file: Checkpoint | None = None
    ) -> Newton[System]:
        def report(newton: Newton[System]) -> None:
            if file is not None:
                file.save(self.result_of(newton), is_on_final_mesh=True)
            self.log.step(system.domain.unbroken.p1.dim(), len(newton.history), newton.history[-1])
            self.watch(newton)

        matrix = Jacobian(system, self.parameters, self.log.say)
        return Newton(system, matrix, rtol, max_steps, report, self.log.say)


def trusted_steps(system: System) -> Steps:
    """Return the longest steps of a level that resolves the laws, and the speed of the fronts.

    A given control needs no level in "causal", or for fronts, since marching finds its state.
    Nor does a problem that is one quadratic program.
    """
    if system.is_a_program:
        return 0, 0
    if (system.is_causal or system.has_fronts) and not system.control.penalty.count_free():
        return 0, 0
    share = 1 / system.sharpness if system.sharpness > SETTINGS.sharp else math.inf
    space, time = share * system.domain.lengths[:-1].max(), share * system.duration
    if not system.has_fronts:
        return space, time
    width = math.sqrt((system.coefficients.slowest_diffusion or math.inf) / system.growth)
    return min(space, SETTINGS.front_width * width), min(time, SETTINGS.front_time / system.growth)


def fewest_vertices(system: System) -> float:
    """Return how far a mesh may be thinned out. That would break up the groups of its cells."""
    return math.inf if needs_layers(system.control) else 0


def _resumed(file: Checkpoint, newton: Newton[System]) -> Nodal | None:
    domain = newton.system.domain
    if file.notes and file.notes["is_on_final_mesh"] and (found := file.iterate(domain)):
        values, history = found
        newton.follow_on(history)
        if newton.system.bounds is None and newton.system.budget is None:
            return Nodal(domain, values, is_level=False)
    return checked_start(file.solution(), newton.system.problem, domain.unbroken)


def checked_start(guess: Solution | None, problem: Problem, domain: Domain) -> Nodal | None:
    """Return the values of a user's `initial_guess`."""
    with together(domain.comm) as same:
        if guess is not None:
            check_solution(guess, "initial_guess")
            if not are_same_ranks(guess.state.function_space().mesh().comm, domain.comm):
                raise InputError(
                    "initial_guess lies on other MPI ranks than the mesh. Save it, and load it "
                    "with the mesh's comm."
                )
            if (count := math.prod(guess.state.ufl_shape)) != problem.components:
                raise InputError(
                    f"initial_guess has {count} component(s), and problem has {problem.components}"
                )
        same["initial_guess"] = repr(guess)
    if guess is None:
        return None
    # On the mesh of the call its values go with the vertices, wherever those lie now.
    is_here = guess.state.function_space().mesh() is domain.mesh
    source = domain if is_here else Domain.of(as_computed(guess.state).function_space().mesh())
    if source.dimension != domain.dimension:
        raise InputError(
            f"initial_guess has d = {source.dimension}, and the mesh has d = {domain.dimension}"
        )
    source = nodes_for(guess, source)
    values = values_of(guess, source)
    if source.anywhere(~np.isfinite(values)):
        raise InputError("initial_guess holds NaN or infinite values")
    density = (
        None
        if guess.multiplier is None
        else source.at_nodes(guess.multiplier.dat.data_ro).flatten()
    )
    budget = Budget(math.inf, guess.parameters.get("budget_multiplier", 0.0))
    schedules = [
        Schedule(k.times, table)
        for k in guess.controls
        if k.times is not None and k.amplitudes is not None
        for table in np.moveaxis(np.atleast_3d(k.amplitudes), 2, 0)
    ]
    return Guess(source, values, False, density, budget, schedules)
