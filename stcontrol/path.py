"""Solve one problem for a row of values of μ."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np

from . import arguments
from .automatic import NeedsUpwinding, cured, watched
from .confirmation import warn_unless_confirmed
from .errors import ConvergenceError, InputError
from .mesh.levels import coarser_levels
from .mesh.transfer import Nodal
from .newton.globalisation import Outcome, converge
from .newton.iteration import Newton
from .newton.nesting import begin
from .optimality.system import System
from .optimality.unknowns import Array
from .problem.posing import posed
from .problem.problem import Problem
from .progress import Callback, Progress
from .ranks import together
from .results.solution import Solution
from .solver import Solver, fewest_vertices, trusted_steps

_FEW_STEPS = 2


def sparsity_path(
    problem: Problem,
    mesh: fd.MeshGeometry,
    mus: Sequence[float],
    *,
    scheme: str = "auto",
    rtol: float = 1e-5,
    max_iterations: int = 500,
    solver_parameters: Mapping[str, Any] | None = None,
    progress: bool = True,
    callback: Callback | None = None,
) -> list[Solution]:
    """Return a solution for each number in `mus`, which replaces the problem's `mu`.

    They are solved from the largest down, and returned in the given order. The keywords are those
    of `solve`.

    Raises:
        InputError: An argument is wrong.
        ConvergenceError: One value has no solution. The error's `solved` lists those before it.
    """
    solved: dict[float, Solution] = {}
    with posed(problem, mesh, progress, callback) as (problem, domain, log):
        with together(domain.comm) as same:
            same["mus"] = values = _checked(mus)
        first = replace(problem, mu=max(values))
        solver = Solver(first, domain, log, scheme, rtol, max_iterations, solver_parameters)
        current, stages = watched(solver), list[_Stage]()
        try:
            for mu in sorted(set(values), reverse=True):
                log.say(f"mu = {mu:g}")
                try:
                    stages = stages or _stages(current)
                    outcome = _climb(stages, mu, log)
                except NeedsUpwinding:
                    _free(stages)
                    outcome = _climb(stages := _stages(current := solver.upwinded()), mu, log)
                newton = stages[-1].newton
                solution, system = current.result_of(newton), newton.system
                if outcome is not Outcome.CONVERGED:
                    error = current.failure(outcome, newton, solution)
                    before = tuple(solved.values())
                    raise ConvergenceError(f"mu={mu:g}: {error}", solution, before, error.best)
                solved[mu], system = cured(current.with_mu(mu), solution, system)
                if system is not newton.system:  # A smaller μ would stripe no less.
                    _free(stages)
                    current, stages = solver.upwinded(), []
                warn_unless_confirmed(solver, system)
        finally:
            _free(stages)
    return [solved[mu] for mu in values]


def _stages(solver: Solver) -> list["_Stage"]:
    """Return one for each mesh, coarsest first."""
    final, stages = _Stage(solver.final_newton()), []
    solver.watch(final.newton)
    system = final.newton.system
    for level in coarser_levels(solver.domain, trusted_steps(system), fewest_vertices(system)):
        with suppress(InputError):  # A small region may hold no cell of a coarser mesh.
            stages.append(_Stage(solver.coarse_newton(level)))
    return [*stages, final]


def _free(stages: list["_Stage"]) -> None:
    for stage in stages:
        stage.newton.free()


def _climb(stages: list["_Stage"], mu: float, log: Progress) -> Outcome:
    """Solve on each mesh from the finest that can extrapolate, or else from the coarsest.

    The last mesh extrapolates only once the coarser ones have given it a poor start.
    """
    final = stages[-1]
    final.had_poor_start |= len(final.newton.history) > _FEW_STEPS
    for first in reversed(range(len(stages) if final.had_poor_start else len(stages) - 1)):
        if start := stages[first].secant(mu):
            break
    else:
        first, start = 0, stages[0].start(mu, None)
    needed = stages[first:]
    for number, stage in enumerate(needed):
        log.mesh(number + 1, len(needed), stage.domain.p1.dim())
        outcome = stage.solve(mu, stage.start(mu, needed[number - 1]) if number else start)
    return outcome


def _checked(mus: object) -> list[float]:
    if not (given := arguments.sequence(mus)):
        raise InputError(f"mus={mus!r}: expected a list with at least one number")
    values = [arguments.real(f"mus[{i}]", mu) for i, mu in enumerate(given)]
    if min(values) < 0:
        raise InputError(f"mus[{np.argmin(values)}]={min(values):g}: must not be negative")
    return values


class _Stage:
    """One mesh, whose loads, matrix and multigrid serve all values of μ.

    `known` holds its last two solutions by their μ, the larger first.
    """

    def __init__(self, newton: Newton[System]) -> None:
        self.newton, self.domain = newton, newton.system.domain
        self.known: dict[float, Array] = {}
        self.had_poor_start = self._was_active = self._follows_active = False

    def secant(self, mu: float) -> Nodal | None:
        """Extrapolate the last two solutions, if μ is close and both have a control."""
        if len(self.known) < 2 or not self._follows_active:
            return None
        (older, first), (last, second) = self.known.items()
        share = (last - mu) / (older - last)
        if share > 2 or mu < last / 2:
            return None
        return Nodal(self.domain, second + share * (second - first), is_level=False)

    def start(self, mu: float, coarser: "_Stage | None") -> Nodal | None:
        """Return the last solution, plus what the new μ has changed on the coarser mesh."""
        last = min(self.known, default=None)
        if coarser is None or mu not in coarser.known:
            return None if last is None else Nodal(self.domain, self.known[last], is_level=False)
        if last is None or last not in coarser.known:
            return Nodal(coarser.domain, coarser.known[mu], is_level=True)
        change = Nodal(coarser.domain, coarser.known[mu] - coarser.known[last], is_level=True)
        values = self.known[last] + change.carried(self.newton.system)
        return Nodal(self.domain, values, is_level=False)

    def solve(self, mu: float, start: Nodal | None) -> Outcome:
        """Solve for a μ below all earlier ones."""
        newton, system = self.newton, self.newton.system
        last = min(self.known, default=None)
        self.known = {} if last is None else {last: self.known[last]}
        system.set_mu(mu)
        newton.history.clear()
        begin(newton, start)
        newton.keep_matrix_from(None if last is None else self.known[last] - system.origin)
        outcome = converge(newton, keep=True)
        is_solved = outcome is Outcome.CONVERGED
        self.known = self.known | {mu: system.whole_values} if is_solved else {}
        self._follows_active = self._was_active
        self._was_active = self.domain.anywhere(system.z != 0)
        return outcome
