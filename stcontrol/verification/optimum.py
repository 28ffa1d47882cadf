"""The checks of Newton's solution: its gradient, the control formula, its sets and curvature."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..newton.globalisation import Outcome, converge
from ..newton.iteration import Newton, OutOfSteps, RoundOff
from ..optimality.jacobian import Jacobian
from ..optimality.system import System
from ..optimality.unknowns import Array, Unknowns
from .by_hand import solve_adjoint
from .constraints import of_the_constraints
from .curvature import least_curvature
from .derivatives import gradient_check
from .formula import descent_rates, project
from .paper_adjoint import automatic_adjoint
from .report import EMPTY, FAIL, GAP, Check, at_most, relative
from .taped import Taped

_FORMULA = 1e-8
_AMPLIFIED = 1e4
_MAX_STEPS = 500


def solve_to_round_off(system: System, start: Array) -> bool:
    """Leave the system at its solution, as exactly as floating point allows, if one is found."""

    def newton(rtol: float, values: Array) -> Newton[System]:
        result = Newton(system, Jacobian(system, {}), rtol, _MAX_STEPS)
        result.restart(values)
        return result

    if system.is_solved_cold:
        system.move_to(system.cold_start)
        return True
    if converge(newton(1e-8, start)) not in (Outcome.CONVERGED, Outcome.ROUND_OFF):
        return False
    last = newton(1e-17, system.iterate.values)
    with suppress(RoundOff, OutOfSteps):
        last.iterate(patience=2)
    last.free()
    return True


def at_the_optimum(solved: System, exact: System, taped: Taped) -> list[Check]:
    """Check the solution that `solved` holds. `exact` is the system whose adjoint is a transpose.

    They differ for the paper's scheme, whose solution is no fixed point of pyadjoint's gradient.
    UFL's version of the paper's adjoint then takes its place.
    """
    domain, rho, means = solved.domain, solved.control.penalty.rho, solved.control.p_mean
    control, adjoint = solved.iterate.z, solved.iterate.p
    is_inactive = solved.iterate.control.slope > 0
    auto = taped.derivatives(control)
    hand = solve_adjoint(exact, auto.state, control)
    stationary = Unknowns(auto.state, hand.values).array()
    checks = [gradient_check("gradient at the optimum", taped, rho, control, auto, hand)]
    if solved is exact:
        p_mean, note = auto.gradient - rho * control, ""
    else:
        p_mean = means(automatic_adjoint(solved.coefficients, auto.state, control))
        note, hand = "with UFL's adjoint", solve_adjoint(solved, auto.state, control)
    # Both of these stem from the hand-derived equation, so a fault in that is no part of the noise.
    # Nor is a distance between them that rounding cannot explain, as from a fault on arrays.
    rounding, distance = np.abs(hand.noise_of_means), np.abs(hand.means - means(adjoint))
    noise = np.minimum(distance, _AMPLIFIED * domain.largest(rounding)) + rounding

    projected = project(solved.control.penalty, p_mean, rho)
    size = max(taped.norm(control), taped.norm(projected))
    error = relative(taped.norm(control - projected), size)
    blur = relative(
        taped.norm(project(solved.control.penalty, p_mean + noise, rho) - projected), size
    )
    checks.append(at_most("control formula", error, _FORMULA, blur, note))
    checks += _inequalities(solved, control, p_mean, domain.largest(noise))
    checks += of_the_constraints(solved, auto.state)
    curvature = least_curvature(exact, stationary, is_inactive, control)
    is_held = (solved.bounds and not solved.bounds.is_idle) or (
        solved.budget and solved.budget.multiplier
    )
    if is_held and curvature.verdict == FAIL:
        note = "It falls along some direction, which the active constraints may forbid."
        curvature = replace(curvature, verdict=GAP, note=note)
    return [*checks, curvature]


def _inequalities(system: System, z: Array, p_mean: Array, noise: float) -> list[Check]:
    """Check on each set that no admissible move of a cell's control lowers J."""
    domain = system.domain
    penalty = system.control.penalty
    a, b = penalty.bounds
    violation = np.maximum(
        descent_rates(penalty, z, p_mean), penalty.rho * np.abs(z - np.clip(z, a, b))
    )
    size = max(domain.largest(p_mean), domain.largest(penalty.rho * z))
    unit = "cells" if system.problem.control is None else "pieces"

    zero, lowest = z == 0, (z <= a) & (z != 0)
    highest = (z >= b) & ~zero & ~lowest
    free = ~(zero | lowest | highest)
    sets = {
        "z = a": lowest,
        "z < 0": free & (z < 0),
        "z = 0": zero,
        "z > 0": free & (z > 0),
        "z = b": highest,
    }
    checks = []
    for label, cells in sets.items():
        name, count = f"inequality on {label}", domain.comm.allreduce(int(cells.sum()))
        worst = relative(domain.largest(violation[cells]), size)
        check = at_most(name, worst, _FORMULA, relative(noise, size), f"{count:,} {unit}")
        checks.append(check if count else Check(name, None, None, EMPTY, f"0 {unit}"))
    return checks
