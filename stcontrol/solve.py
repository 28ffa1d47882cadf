"""Solve a problem on a mesh."""

from collections.abc import Mapping
from typing import Any

import firedrake as fd

from . import arguments
from .automatic import solve_in_a_scheme
from .confirmation import warn_unless_confirmed
from .io.checkpoint import resumable
from .paths import PathLike
from .problem.posing import posed
from .problem.problem import Problem
from .progress import Callback
from .ranks import together
from .repeated.program import solve_repeated
from .results.solution import Solution
from .solver import Solver, checked_start


def solve(
    problem: Problem,
    mesh: fd.MeshGeometry,
    *,
    scheme: str = "auto",
    rtol: float = 1e-5,
    max_iterations: int = 500,
    refinements: int = 0,
    initial_guess: Solution | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    progress: bool = True,
    callback: Callback | None = None,
    checkpoint: PathLike | None = None,
) -> Solution:
    """Return the optimal control of `problem` on a simplex mesh whose last coordinate is time.

    Args:
        scheme: "causal", "consistent" or "upwind", whose adjoints give the exact gradient of the
            discrete J, or "paper". "auto" is the first on a mesh with levels of time. On any other
            it takes the second, and the third where the second would stripe.
        rtol: The residual to reach, relative to that of the cold start on the final mesh.
        max_iterations: The most Newton steps on the final mesh, in each scheme.
        refinements: Solve on `mesh` refined uniformly this many times.
        initial_guess: A Solution, on any mesh, to start from.
        solver_parameters: PETSc options for the linear solver, laid over the defaults.
        progress: Whether to print each mesh and Newton step.
        callback: A function that receives each Newton step, on all meshes and all MPI ranks.
        checkpoint: A file that is saved as the run goes. The same call resumes from it.

    Raises:
        InputError: An argument is wrong.
        ConvergenceError: No solution was found. The error holds the last iterate, and the best.
    """
    with posed(problem, mesh, progress, callback) as (problem, domain, log):
        with together(domain.comm) as same:
            refinements = arguments.integer("refinements", refinements, minimum=0)
            same["refinements"] = refinements
        solver = Solver(problem, domain, log, scheme, rtol, max_iterations, solver_parameters)
        start = checked_start(initial_guess, problem, domain)
        file = solver.checkpoint(checkpoint, function="solve", refinements=refinements)
        is_plain = solver.is_causal and not (file or refinements or solver.parameters)
        if is_plain and max_iterations:
            found = solve_repeated(problem, domain, log, rtol, is_one_of_many=start is not None)
            if found is not None:
                return found
        with resumable(file, log):
            earlier = initial_guess.parameters if initial_guess else None
            solution, system = solve_in_a_scheme(
                solver, domain, start, earlier, refinements=refinements, file=file
            )
        warn_unless_confirmed(solver, system)
        return solution
