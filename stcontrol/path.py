"""Solve one problem for a row of values of μ."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np

from . import arguments
from .automatic import NeedsUpwinding, cured, watched
from .confirmation import warn_unless_confirmed
from .errors import InputError
from .mesh.levels import coarser_levels
from .mesh.transfer import Nodal
from .newton.globalisation import Outcome, converge
from .newton.iteration import Newton
from .newton.nesting import Start, climb
from .optimality.guess import Guess
from .optimality.system import System
from .optimality.unknowns import Array
from .problem.posing import posed
from .problem.problem import Problem, with_own
from .progress import Callback
from .ranks import together
from .results.solution import Solution
from .solver import Solver, fewest_vertices, trusted_steps

# A start from the coarser meshes that needs more steps is no better than a secant's.
_FEW_STEPS = 2
# A secant goes at most so many times its own length, and at most to this fraction of μ.
_FARTHEST = 2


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
    """Return a solution for each number in `mus`, which replaces every `mu` of the problem.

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
        first = with_own(replace(problem, mu=max(values)), mu=None)
        solver = Solver(first, domain, log, scheme, rtol, max_iterations, solver_parameters)
        path = _Path(watched(solver))
        try:
            for mu in sorted(set(values), reverse=True):
                log.say(f"mu = {mu:g}")
                try:
                    outcome = path.solve(mu)
                except NeedsUpwinding:
                    path = path.upwinded()
                    outcome = path.solve(mu)
                newton = path.stages[-1].newton
                solution = path.solver.result_of(newton)
                if outcome is not Outcome.CONVERGED:
                    error = path.solver.failure(outcome, newton, solution)
                    before = tuple(solved.values())
                    raise type(error)(f"mu={mu:g}: {error}", solution, before, error.best)
                solved[mu], system = cured(path.solver.with_mu(mu), solution, newton.system)
                if system is not newton.system:  # A smaller μ would stripe no less.
                    path = path.upwinded()
                warn_unless_confirmed(solver, system)
        finally:
            path.free()
    return [solved[mu] for mu in values]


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
        self.newton = newton
        self.domain = newton.system.domain
        self.vertices = self.domain.unbroken.p1.dim()
        self.known: dict[float, Array] = {}
        self._with_a_control: set[float] = set()

    def prepared(self, mu: float) -> Newton[System]:
        """Return its Newton's method, for a μ below all earlier ones."""
        self.known = dict(list(self.known.items())[-1:])
        self.newton.system.set_mu(mu)
        self.newton.reuse()
        return self.newton

    def record(self, mu: float) -> None:
        """Keep the iterate as the solution for this μ."""
        system = self.newton.system
        self.known[mu] = system.whole_values
        if self.domain.anywhere(system.iterate.z != 0):
            self._with_a_control.add(mu)

    def secant(self, mu: float) -> Nodal | None:
        """Extrapolate the last two solutions, if μ is close and both have a control."""
        if len(self._with_a_control.intersection(self.known)) < 2:
            return None
        (older, first), (last, second) = self.known.items()
        share = (last - mu) / (older - last)
        if share > _FARTHEST or mu < last / _FARTHEST:
            return None
        return Nodal(self.domain, second + share * (second - first), is_level=False)

    def last(self) -> Nodal | None:
        """Return the last solution, if there is one."""
        return Nodal(self.domain, self.known[min(self.known)], False) if self.known else None

    def start_from(self, coarser: "_Stage") -> Array:
        """Return the last solution, plus what the new μ has changed on the coarser mesh."""
        system = self.newton.system
        last = min(self.known, default=math.nan)
        latest = coarser.known[min(coarser.known)]
        if last not in coarser.known or system.bounds is not None:
            return Guess.of(coarser.newton.system, is_level=True)(system)
        change = Nodal(coarser.domain, latest - coarser.known[last], is_level=True).carried(system)
        return Nodal(self.domain, self.known[last] + change, is_level=False)(system)


class _Path:
    """The `stages` of one scheme, coarsest first. They are built at the first solve."""

    def __init__(self, solver: Solver) -> None:
        self.solver = solver
        self.stages: list[_Stage] = []
        self._had_poor_start = False

    def solve(self, mu: float) -> Outcome:
        """Solve on each mesh from the finest that can extrapolate, or else from the coarsest.

        The last mesh extrapolates only once the coarser ones have given it a poor start.
        """
        self.stages = stages = self.stages or self._new_stages()
        final = stages[-1]
        self._had_poor_start |= len(final.newton.history) > _FEW_STEPS
        for first in reversed(range(len(stages) if self._had_poor_start else len(stages) - 1)):
            if start := stages[first].secant(mu):
                break
        else:
            first, start = 0, stages[0].last()
        of = {stage.newton.system: stage for stage in stages}

        def keep(newton: Newton[System]) -> Start[System]:
            of[newton.system].record(mu)
            return lambda system: of[system].start_from(of[newton.system])

        levels = [(k.vertices, partial(k.prepared, mu)) for k in stages[first:-1]]
        found = climb(levels, start, self.solver.log, keep) or final.last()
        self.solver.log.mesh(len(levels) + 1, len(levels) + 1, final.vertices)
        final.prepared(mu).begin(found)
        outcome = converge(final.newton)
        final.record(mu)
        return outcome

    def upwinded(self) -> "_Path":
        """Free this path, and return the one to which "auto" turns."""
        self.free()
        return _Path(self.solver.upwinded())

    def free(self) -> None:
        """Give back the memory of all matrices."""
        for stage in self.stages:
            stage.newton.free()

    def _new_stages(self) -> list[_Stage]:
        solver = self.solver
        final = _Stage(solver.final_newton())
        solver.watch(final.newton)
        system = final.newton.system
        stages = []
        limits = trusted_steps(system), fewest_vertices(system), system.is_causal
        for level in coarser_levels(solver.domain, *limits):
            with suppress(InputError):  # A small region may hold no cell of a coarser mesh.
                stages.append(_Stage(solver.coarse_newton(level)))
        return [*stages, final]
