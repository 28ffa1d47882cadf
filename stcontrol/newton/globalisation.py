"""Reach a solution from any start.

Plain Newton steps come first, which is all that a good start or a mild problem needs. A control
with few pieces turns to an active set method when they get short. If they stall, or if fronts are
to be found from a cold start, a given control gets its state by `marching`, and any other problem
goes through `descent`. If that is trapped where the state equation cannot hold, plain steps from a
marched state are the last resort.
"""

import math
from enum import Enum, auto
from typing import Any

import numpy as np

from ..optimality.controls.active_sets import ActiveSets
from ..optimality.unknowns import Unknowns
from .bounded import Infeasible, within_bounds
from .budgeted import within_budget
from .descent import descend
from .interface import System
from .iteration import Newton, OutOfSteps, RoundOff
from .settings import SETTINGS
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

    newton.candidates.clear()
    try:
        within_budget(
            newton, lambda: None if newton.keeps_bounds else within_bounds(newton, search)
        )
    except Infeasible:
        return Outcome.INFEASIBLE
    except OutOfSteps:
        newton.restart(newton.system.iterate.values)  # The barrier may have left its own control.
        return Outcome.OUT_OF_STEPS
    except RoundOff:
        return Outcome.ROUND_OFF
    finally:
        newton.finish()
    return Outcome.CONVERGED if newton.is_solved else Outcome.STALLED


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
        _by_active_sets(newton)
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


def _by_active_sets(newton: Newton[Any]) -> None:
    """Take full steps until the sets stay, once plain steps get short. If they cycle, go back.

    That has no guarantee, and mostly finds the sets in a few steps.
    """
    system: System = newton.system
    if not newton.suits_active_sets:
        return
    newton.iterate(SETTINGS.sets_patience, shortest=SETTINGS.sets_shortest)
    start = system.iterate.values
    sets = ActiveSets(system.control.penalty, system.iterate.p_mean)
    fewest = math.inf
    waited = 0
    while not newton.error.converged:
        has_stepped = newton.step_on(sets) > 0
        moved = sets.follow(system.iterate.p_mean)
        if has_stepped and (newton.error.converged or not moved):
            return
        waited = 0 if moved < fewest else waited + 1
        fewest = min(moved, fewest)
        if not has_stepped or waited >= SETTINGS.sets_cycle:
            newton.restart(start)
            return
