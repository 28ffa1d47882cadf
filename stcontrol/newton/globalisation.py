"""Reach a solution from any start.

Actuators are found by quadratic programs, in `sqp`. For all else plain Newton steps
come first, which is all that a good start or a mild problem needs. If they stall, or if fronts are
to be found from a cold start, a given control gets its state by `marching`, and any other problem
goes through `descent`. If that is trapped where the state equation cannot hold, plain steps from a
marched state are the last resort.
"""

import math
from collections.abc import Callable
from enum import Enum, auto
from typing import Any

import numpy as np

from ..optimality.unknowns import Unknowns
from .bounded import within_bounds
from .descent import descend
from .feasibility import Infeasible
from .interface import System
from .iteration import Newton, OutOfSteps, RoundOff
from .settings import SETTINGS
from .spending import within_budget
from .sqp import Sequence
from .true_states import TrueStates, find_state


class Outcome(Enum):
    """How Newton's method ended."""

    CONVERGED = auto()
    OUT_OF_STEPS = auto()
    ROUND_OFF = auto()
    STALLED = auto()
    INFEASIBLE = auto()


def converge(newton: Newton[Any]) -> Outcome:
    """Run Newton's method from its present iterate, to the end."""

    def search() -> None:
        true_states = TrueStates(newton)
        try:
            if not newton.error.converged:
                _search(newton, true_states)
        finally:
            if true_states.best is not None:
                newton.candidates.append(true_states.best)

    def solve() -> None:
        is_done = newton.keeps_bounds and (newton.is_solved or system.has_field)
        if not (is_done or _by_programs(newton, search)):
            within_bounds(newton, search)

    system: System = newton.system
    newton.candidates.clear()
    newton.takes_programs = True
    try:
        within_budget(newton, solve)
    except Infeasible:
        return Outcome.INFEASIBLE
    except OutOfSteps:
        if newton.history and newton.history[-1].kind == "barrier":  # It has its own control.
            newton.restart(system.iterate.values)
        return Outcome.OUT_OF_STEPS
    except RoundOff:
        return Outcome.ROUND_OFF
    finally:
        newton.finish()
    return Outcome.CONVERGED if newton.is_solved else Outcome.STALLED


def _by_programs(newton: Newton[Any], search: Callable[[], None]) -> bool:
    """Return whether quadratic programs have solved it. If they fail, go back to the start."""
    system: System = newton.system
    if not newton.takes_programs or (pieces := system.few_pieces) is None:
        return False
    start, is_cold = system.iterate.values, newton.is_cold
    if Sequence(newton, pieces, search).run():
        return True
    newton.say("  the quadratic programs have stalled, so the amplitudes are projected")
    newton.candidates.append(system.iterate.values)
    if system.bounds is not None:
        system.bounds.hold(0.0)
    newton.restart(start)
    newton.is_cold, newton.takes_programs = is_cold, False
    return False


def _search(newton: Newton[Any], true_states: TrueStates) -> None:
    system: System = newton.system
    is_near = not newton.is_cold
    start = system.iterate.values
    is_poor = newton.error.relative > SETTINGS.poor_start
    if is_near:
        newton.candidates.append(start)
    has_choice = system.control.penalty.count_free() > 0
    is_sharp = has_choice and system.is_variational and not is_near
    is_sharp = is_sharp and system.sharpness > SETTINGS.sharp
    if system.is_causal and not has_choice:
        pass  # One sweep finds the state.
    elif is_sharp and not system.has_fronts:
        newton.iterate(patience=1)
    elif not system.has_fronts:
        newton.iterate(SETTINGS.patience, shortest=SETTINGS.warm_shortest * is_near)
    elif is_near:  # A huge adjoint makes a good start look poor, until its sets have settled.
        newton.iterate(SETTINGS.patience if is_poor else SETTINGS.front_patience)
    if newton.error.converged:
        return
    if is_poor:
        start = system.cold_start
        is_near = False
    if not has_choice:
        u = find_state(newton)
        if newton.error.converged:
            return
        start = start if u is None else Unknowns(u, 0.0).array()
    elif system.has_fronts:
        true_states.try_zero()
        if not is_near:
            free = 0.0 if true_states.best is None else true_states.best.state
            start = Unknowns(np.where(np.isnan(system.target), free, system.target), 0.0).array()
    newton.restart(start)
    if not math.isfinite(newton.error.excess):
        newton.restart(system.cold_start)
    descend(newton, true_states, is_near=is_near)
    if not newton.error.converged and has_choice:
        reached = system.iterate.values
        excess = newton.error.excess
        newton.candidates.append(reached)
        find_state(newton)
        if not newton.error.excess < excess:
            newton.restart(reached)
