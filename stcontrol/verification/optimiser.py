"""The check of the optimum itself, by an optimiser that sees only the taped functional."""

from contextlib import suppress
from dataclasses import replace

import firedrake as fd
import numpy as np
import scipy.optimize
from ufl.classes import Zero

from ..errors import InputError
from ..mesh.levels import coarser_levels
from ..optimality import terms
from ..optimality.pins import TRANSPOSED
from ..optimality.system import System
from ..optimality.unknowns import Array, Unknowns
from ..problem.problem import Problem
from .optimum import solve_to_round_off
from .paper_adjoint import WHY_A_GAP
from .report import FAIL, GAP, Check, at_most, not_made, relative
from .taped import Taped

NAME = "optimum by L-BFGS-B"
_SAME = 1e-8
_MAX_EVALUATIONS = 400
# L-BFGS-B needs about ten times the root of the condition number in gradients.
_WORST_CONDITION = 100


def against_an_optimiser(system: System) -> list[Check]:
    """Compare the least J of Newton and of L-BFGS-B on a small convex version of the problem."""
    problem, changes = system.problem, []
    if not isinstance(system.coefficients.reaction(Unknowns(*system.iterate).state)[2], Zero):
        problem = replace(problem, reaction=None)
        changes.append("without the reaction")
    scheme = TRANSPOSED if system.scheme == "paper" else system.scheme
    convex = _smallest(problem, system, scheme)
    domain = convex.domain
    start = np.array(convex.z)
    taped = Taped(convex.coefficients, scheme, start, None)
    least_rho = _curvature(taped, start, problem.rho) / _WORST_CONDITION
    if problem.rho < least_rho:
        problem = replace(problem, rho=float(f"{least_rho:.0e}"))
        changes.append(f"with rho raised to {problem.rho:g}")
        convex = System(problem, domain, scheme)
        taped = Taped(convex.coefficients, scheme, start, None)
    note = ", ".join([f"A convex problem on {domain.p1.dim():,} vertices", *changes]) + "."

    if not solve_to_round_off(convex, convex.cold_start):
        return [Check(NAME, None, _SAME, FAIL, f"{note} Newton's method did not converge on it.")]
    least, finished = _minimise(taped, convex, start)
    newton = _objective(convex)
    size = max(newton, 1e-6 * convex.tracking_at_zero)  # J may be round-off alone.
    checks = [at_most(NAME, relative(abs(least - newton), size), _SAME, note=note)]
    if checks[0].verdict == FAIL and not finished and least > newton:
        checks = [not_made(NAME, f"{note} L-BFGS-B was still improving at its limit of steps.")]
    if system.scheme == "paper":
        paper = System(problem, domain, "paper")
        if solve_to_round_off(paper, convex.values):
            gap = relative(abs(_objective(paper) - least), least)
            checks.append(Check("paper's optimum", gap, None, GAP, WHY_A_GAP))
    return checks


def _smallest(problem: Problem, system: System, scheme: str) -> System:
    """Return the problem on the coarsest level of the system's mesh that has its regions."""
    for level in coarser_levels(system.domain):
        with suppress(InputError):
            return System(problem, level.domain(), scheme)
    return System(problem, system.domain, scheme)


def _objective(system: System) -> float:
    k, u = system.coefficients, Unknowns(*system.iterate).state
    return float(fd.assemble(terms.tracking(k, u) + terms.control_cost(k, system.fields[0])))


def _curvature(taped: Taped, control: Array, rho: float) -> float:
    """Estimate the largest curvature of the tracking term, from a constant change of z."""
    taped.derivatives(control)
    ones = np.ones_like(control)
    return taped.norm(taped.hessian(ones) - rho) / taped.norm(ones)


def _minimise(taped: Taped, system: System, start: Array) -> tuple[float, bool]:
    """Return the least J that L-BFGS-B finds, and whether it stopped of its own accord.

    With z = y₊ − y₋ and y₊, y₋ ≥ 0 the L¹ term is linear. The unknowns are scaled so that their
    Euclidean product is that of L², and J so that it starts at 1. Every rank runs the optimiser
    on all unknowns, which is why the problem must be small.
    """
    comm = taped.domain.comm
    first = comm.exscan(len(start)) or 0
    mine = slice(first, first + len(start))

    def gathered(local: float | Array) -> Array:
        return np.concatenate(comm.allgather(np.broadcast_to(local, len(start))))

    control = system.control
    volumes, mu, a, b = map(gathered, (control.measures, control.mu, *control.bounds))
    initial = float(taped.value(start) + volumes @ (mu * np.abs(gathered(start))))
    if initial == 0:
        return 0.0, True
    scale, signs = np.sqrt(system.problem.rho * volumes / initial), np.array([[1], [-1]])
    lower, upper = (np.ravel(np.maximum(ends, 0) * scale) for ends in ([a, -b], [b, -a]))

    def objective(unknowns: Array) -> tuple[float, Array]:
        parts = unknowns.reshape(2, -1) / scale
        found = taped.derivatives((parts[0] - parts[1])[mine])
        value = found.value + np.sum(mu * volumes * parts)
        gradient = (signs * gathered(found.gradient) + mu) * volumes / scale
        return value / initial, gradient.ravel() / initial

    if np.array_equal(a, b):
        return initial, True
    result = scipy.optimize.minimize(
        objective,
        lower,
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(lower, upper),
        options={"ftol": 1e-14, "gtol": 0, "maxcor": 30, "maxfun": _MAX_EVALUATIONS},
    )
    return float(result.fun * initial), result.status != 1
