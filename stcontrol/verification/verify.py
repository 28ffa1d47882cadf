"""Run all checks on one problem."""

from collections.abc import Callable
from functools import cache

import firedrake as fd

from .. import arguments
from ..errors import ConvergenceError
from ..mesh.capacity import factorisation_fits
from ..optimality.pins import AUTO, TRANSPOSED, check_scheme
from ..optimality.result import values_of
from ..optimality.system import System
from ..problem.posing import posed
from ..problem.problem import Problem
from ..progress import Progress
from ..ranks import together
from ..solve import solve
from . import optimiser
from .derivatives import at_a_random_control
from .optimum import at_the_optimum, solve_to_round_off
from .report import Check, Report, not_made
from .taped import Taped

_NO_STATE = (
    "Newton's method found no state for a control that this needs. The state may blow up, or the "
    "mesh be too coarse in time for the reaction."
)


def verify(
    problem: Problem,
    mesh: fd.MeshGeometry,
    *,
    scheme: str = "auto",
    seed: int = 0,
    progress: bool = True,
) -> Report:
    """Check the adjoint, the derivatives, the control formula and the optimum with pyadjoint.

    `seed` chooses the random control. Print the report, or ask for `report.passed`.
    """
    with posed(problem, mesh, progress) as (problem, domain, log):
        with together(domain.comm) as same:
            check_scheme(scheme, problem)
            seed = arguments.integer("seed", seed, minimum=0)
            same |= {"scheme": scheme, "seed": seed}
        system = System(problem, domain, "consistent" if scheme == AUTO else scheme)
        if not factorisation_fits(
            domain.p1.dim(), domain.dimension, domain.comm, problem.components
        ):
            why = "The checks need direct solves, which do not fit in memory. Use a coarser mesh."
            return Report(_title(system), (not_made("all checks", why),))
        log.say("Solving the problem")
        system, failure = _solved(system, scheme)
        return Report(_title(system), tuple(_checks(system, failure, seed, log)))


def _title(system: System) -> str:
    title = f"Verification of the {system.scheme} scheme on {system.domain.p1.dim():,} vertices"
    if system.scheme == "paper":
        title += '\nRows that do not say "paper\'s" or "UFL\'s" use the transposed adjoint.'
    return title


def _checks(system: System, failure: str | None, seed: int, log: Progress) -> list[Check]:
    paper = system if system.scheme == "paper" else None
    exact = System(system.problem, system.domain, TRANSPOSED) if paper else system

    def attempt(name: str, run: Callable[[], list[Check]]) -> list[Check]:
        log.say(f"Checking the {name}")
        try:
            return run()
        except fd.ConvergenceError:
            return [not_made(name, _NO_STATE)]

    centre, state = system.iterate.z, system.iterate.u

    @cache
    def tape() -> Taped:
        return Taped(system.coefficients, system.scheme, centre, state)

    # These come first, because the others move the system's iterate.
    if failure:
        formula = [not_made("control formula", failure)]
    else:
        formula = attempt("control formula", lambda: at_the_optimum(system, exact, tape()))
    return [
        *attempt("derivatives", lambda: at_a_random_control(exact, paper, tape(), centre, seed)),
        *formula,
        *attempt(optimiser.name_of(system), lambda: optimiser.against_an_optimiser(system)),
    ]


def _solved(system: System, scheme: str) -> tuple[System, str | None]:
    """Return the system that `solve` chooses, at its solution or else at the cold start."""
    try:
        found = solve(system.problem, system.domain.mesh, scheme=scheme, progress=False)
    except ConvergenceError as error:
        return system, f"There is no solution to check. {error}"
    if found.scheme != system.scheme:
        system = System(system.problem, system.domain, found.scheme)
    if solve_to_round_off(system, values_of(found) - system.origin):
        return system, None
    system.move_to(system.cold_start)
    why = "Newton's method reached the default rtol, but not the 1e-8 that this check needs."
    return system, why
