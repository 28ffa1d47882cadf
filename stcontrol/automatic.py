"""The scheme "auto" without levels of time: "consistent", or "upwind" where that cures stripes.

Either has the exact adjoint. Upwinding costs accuracy where the mesh is merely coarse, so it is
kept only if the stripes go.
"""

import copy
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from .errors import ConvergenceError, InfeasibleError
from .mesh.domain import Domain
from .mesh.transfer import Nodal
from .newton.iteration import Newton
from .optimality.doubts import is_convective
from .optimality.guess import Guess
from .optimality.stripes import Stripes
from .optimality.system import System
from .results.solution import UPWINDED, Solution
from .solver import Solver

# A descent is looked at after every so many steps. Most have ended by then.
_LONG = 25


class NeedsUpwinding(Exception):
    """The scheme "consistent" is given up before it has converged."""


def solve_in_a_scheme(
    solver: Solver,
    domain: Domain,
    start: Nodal | None,
    earlier: Mapping[str, Any] | None = None,
    **options: Any,
) -> tuple[Solution, System]:
    """Return what `Solver.solve` does for these `options`, in the scheme that the call asks for.

    "auto" stays with "upwind" if the `earlier` parameters of the start, or a checkpoint, chose it.
    """
    if not solver.is_automatic:
        return solver.solve(domain, start, **options)
    file, upwind = options.get("file"), solver.upwinded()
    if UPWINDED in {**(earlier or {}), **(file.parameters if file else {})}:
        return upwind.solve(domain, start, **options)
    try:
        found = watched(solver).solve(domain, start, **options)
    except NeedsUpwinding:
        first_error = None
    except ConvergenceError as error:
        if len(error.solution.history) < 2 * _LONG or isinstance(error, InfeasibleError):
            raise
        first_error = error
        solver.log.say("Trying scheme='upwind'")
    else:
        return cured(solver, *found, **options)
    if file is not None:
        file.start_afresh()
    try:
        return upwind.solve(domain, start, **options)
    except ConvergenceError as error:
        raise first_error or error from None


def cured(
    solver: Solver, solution: Solution, system: System, **options: Any
) -> tuple[Solution, System]:
    """Return the solution in "upwind" if this one stripes and that one does not."""
    if not solver.is_automatic or system.scheme == "upwind":
        return solution, system
    stripes, file = Stripes.of(system), options.get("file")
    if not stripes.matter:
        return solution, system
    solver.log.say("The solution alternates in time. Trying scheme='upwind'")
    start = None if stripes.carry_the_optimum else Guess.of(system, is_level=False)
    if file is not None:
        file.start_afresh()
    with suppress(ConvergenceError):
        given = solver.domain if options.get("refinements") else system.domain
        other = solver.upwinded().solve(given, start, **options)
        if Stripes.of(other[1]).are_cured_from(stripes):
            return other
    solver.log.say("That is no cure, so the scheme stays 'consistent'")
    if file is not None:
        file.save(solution, is_on_final_mesh=True)
    return solution, system


def watched(solver: Solver) -> Solver:
    """Return the solver that raises `NeedsUpwinding`, if the scheme is "auto"."""
    twin = copy.copy(solver)
    if solver.is_automatic:
        twin.watch = _watch
    return twin


def _watch(newton: Newton[System]) -> None:
    """Raise if there is no point in going on with "consistent"."""
    steps, system = len(newton.history), newton.system
    components = system.coefficients.components
    if not steps and is_convective(system):
        cause = "Convection outruns diffusion in some cells"
    elif not steps and any("velocity" in c.transport.of_the_state for c in components):
        cause = "The velocity depends on u, and so may outrun diffusion"
    elif steps and not steps % _LONG and Stripes.of(system).carry_the_optimum:
        cause = "The iterate lives on stripes in time"
    else:
        return
    newton.free()
    newton.say(f"{cause}. Turning to scheme='upwind'")
    raise NeedsUpwinding
