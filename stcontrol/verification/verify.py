"""Run all checks on one problem."""

from collections.abc import Callable, Collection
from functools import cache

import firedrake as fd

from .. import arguments
from ..errors import ConvergenceError
from ..mesh.capacity import factorisation_fits
from ..optimality.pins import TRANSPOSED, check_scheme, first_scheme
from ..optimality.system import System
from ..problem.posing import posed
from ..problem.problem import Problem
from ..progress import Progress
from ..ranks import together
from ..solve import solve
from ..solver import checked_start
from . import optimiser
from .derivatives import at_a_random_control
from .optimum import at_the_optimum, solve_to_round_off
from .report import Check, Report, not_made
from .taped import Taped

GROUPS = "derivatives", "control formula", "optimiser"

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
    return report_on(problem, mesh, GROUPS, scheme=scheme, seed=seed, progress=progress)


def report_on(
    problem: Problem,
    mesh: fd.MeshGeometry,
    groups: Collection[str],
    *,
    scheme: str = "auto",
    seed: int = 0,
    progress: bool = False,
) -> Report:
    """Return the report of `verify` with the rows of these `GROUPS` alone."""
    with posed(problem, mesh, progress) as (problem, domain, log):
        with together(domain.comm) as same:
            check_scheme(scheme, problem)
            seed = arguments.integer("seed", seed, minimum=0)
            same |= {"scheme": scheme, "seed": seed}
        system = System(problem, domain, first_scheme(scheme, domain))
        size = system.domain.p1.dim(), domain.dimension, domain.comm, problem.components
        if not factorisation_fits(*size):
            why = "The checks need direct solves, which do not fit in memory. Use a coarser mesh."
            return Report(_title(system), (not_made("all checks", why),))
        log.say("Solving the problem")
        system, failure = _solved(system, scheme)
        return Report(_title(system), tuple(_checks(system, failure, groups, seed, log)))


def _title(system: System) -> str:
    vertices = system.domain.unbroken.p1.dim()
    title = f"Verification of the {system.scheme} scheme on {vertices:,} vertices"
    if system.scheme == "paper":
        title += '\nRows that do not say "paper\'s" or "UFL\'s" use the transposed adjoint.'
    return title


def _checks(
    system: System, failure: str | None, groups: Collection[str], seed: int, log: Progress
) -> list[Check]:
    """Return the rows. `failure` says why the system holds no solution, if it does not."""
    paper = system if system.scheme == "paper" else None
    exact = System(system.problem, system.domain, TRANSPOSED) if paper else system
    if system.budget:
        exact.set_budget(system.budget)
    centre = system.iterate

    def attempt(group: str, run: Callable[[], list[Check]], name: str = "") -> list[Check]:
        if group not in groups:
            return []
        log.say(f"Checking the {name or group}")
        try:
            return run()
        except fd.ConvergenceError:
            return [not_made(name or group, _NO_STATE)]

    @cache
    def tape() -> Taped:
        return Taped(system.coefficients, system.scheme, centre.z, centre.u)

    def at_the_solution() -> list[Check]:
        if failure:
            return [not_made("control formula", failure)]
        return at_the_optimum(system, exact, tape())

    # These come first, because the others move the system's iterate.
    formula = attempt("control formula", at_the_solution)
    return [
        *attempt("derivatives", lambda: at_a_random_control(exact, paper, tape(), centre.z, seed)),
        *formula,
        *attempt(
            "optimiser", lambda: optimiser.against_an_optimiser(system), optimiser.name_of(system)
        ),
    ]


def _solved(system: System, scheme: str) -> tuple[System, str | None]:
    """Return the system that `solve` chooses, at its solution or else at the cold start."""
    try:
        found = solve(system.problem, system.domain.mesh, scheme=scheme, progress=False)
    except ConvergenceError as error:
        return system, f"There is no solution to check. {error}"
    if found.scheme != system.scheme:
        system = System(system.problem, system.domain, found.scheme)
    start = checked_start(found, system.problem, system.domain.unbroken)
    if start and solve_to_round_off(system, start(system)):
        return system, None
    system.move_to(system.cold_start)
    why = "Newton's method reached the default rtol, but not the 1e-8 that this check needs."
    return system, why
