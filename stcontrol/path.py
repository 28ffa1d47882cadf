"""Solve one problem for a row of values of μ."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import stop_annotating

from . import arguments
from .diagnosis import explain, warn_if_too_coarse
from .errors import ConvergenceError, InputError
from .globalisation import Outcome, converge
from .mesh.levels import coarser_levels
from .nesting import Start, begin
from .newton import Newton
from .problem import Problem, check_problem
from .progress import Callback
from .result import solution_of
from .solution import Solution
from .solve import Solver
from .system import Array


def sparsity_path(
    problem: Problem,
    mesh: fd.MeshGeometry,
    mus: Sequence[float],
    *,
    scheme: str = "consistent",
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
    check_problem(problem)
    values, solved = _checked(mus), dict[float, Solution]()
    with stop_annotating():
        first = replace(problem, mu=max(values))
        solver = Solver(
            first, mesh, scheme, rtol, max_iterations, solver_parameters, progress, callback
        )
        final, stages = _Stage(solver.final_newton()), []
        for level in coarser_levels(solver.domain):
            with suppress(InputError):  # A small region may hold no cell of a coarser mesh.
                stages.append(_Stage(solver.coarse_newton(level.domain())))
        stages.append(final)
        try:
            for mu in sorted(set(values), reverse=True):
                solver.log.say(f"mu = {mu:g}")
                for number, stage in enumerate(stages):
                    solver.log.mesh(number + 1, len(stages), stage.newton.system.domain.p1.dim())
                    outcome = stage.solve(mu, stages[number - 1] if number else None)
                solution = solution_of(final.newton)
                if outcome is not Outcome.CONVERGED:
                    message = f"mu={mu:g}: {explain(outcome, final.newton)}"
                    raise ConvergenceError(message, solution, tuple(solved.values()))
                solved[mu] = solution
                warn_if_too_coarse(final.newton.system)
        finally:
            for stage in stages:
                stage.newton.free()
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

    `values` is its last solution and `change` the difference to the one before, if it has those.
    """

    def __init__(self, newton: Newton) -> None:
        self.newton = newton
        self.values: Array | None = None
        self.change: Array | None = None

    def solve(self, mu: float, coarser: "_Stage | None") -> Outcome:
        """Start from the last solution, plus what the new μ has changed on the coarser mesh."""
        newton, before = self.newton, self.values
        domain = newton.system.domain
        start = None if before is None else Start(domain, before, is_level=False)
        if coarser is not None and coarser.values is not None:
            below = coarser.newton.system.domain
            if before is None or coarser.change is None:
                start = Start(below, coarser.values, is_level=True)
            else:
                change = Start(below, coarser.change, is_level=True).on(domain)
                start = Start(domain, before + change, is_level=False)
        newton.system.set_mu(mu)
        newton.history.clear()
        begin(newton, start)
        newton.keep_matrix_from(before)
        outcome = converge(newton, keep=True)
        self.values = newton.system.values if outcome is Outcome.CONVERGED else None
        self.change = None if before is None or self.values is None else self.values - before
        return outcome
