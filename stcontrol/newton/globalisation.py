"""Reach a solution from any start.

Plain Newton steps come first, which is all that a good start or a mild problem needs. A control
with few pieces turns to `active_sets` when they get short. If they stall, or if fronts are to be
found from a cold start, a given control gets its state by `marching`, and any other problem goes
through `descent`. If that is trapped where the state equation cannot hold, plain steps from a
marched state are the last resort.
"""

from enum import Enum, auto
from typing import Any

import numpy as np

from ..optimality.unknowns import Unknowns
from .active_sets import find_the_sets, has_few_pieces
from .descent import descend
from .interface import System
from .iteration import Newton, OutOfSteps, RoundOff
from .true_states import TrueStates, find_state

# A start with this many times the cold start's residual is not worth a descent.
_POOR = 2
# Plain steps that have lowered it to this share are worth keeping.
_NEAR = 1e-2
# A plain step that kinks cut to this length is the first of many such.
_SHORT = 0.1


class Outcome(Enum):
    """How Newton's method ended."""

    CONVERGED = auto()
    OUT_OF_STEPS = auto()
    ROUND_OFF = auto()
    STALLED = auto()


def converge(newton: Newton[Any], *, keep: bool = False) -> Outcome:
    """Run Newton's method from its present iterate, and free its matrices or `keep` them."""
    true_states, newton.candidates = TrueStates(newton), []
    try:
        if not newton.error.converged:
            _search(newton, true_states)
    except OutOfSteps:
        newton.restart(newton.system.values)  # The barrier may have left its own control.
        return Outcome.OUT_OF_STEPS
    except RoundOff:
        return Outcome.ROUND_OFF
    finally:
        if true_states.best is not None:
            newton.candidates.append(true_states.best)
        if not keep:
            newton.free()
    return Outcome.CONVERGED if newton.error.converged else Outcome.STALLED


def _search(newton: Newton[Any], true_states: TrueStates) -> None:
    system: System = newton.system
    is_near = not newton.is_cold
    start = system.values if is_near else system.cold_start
    first = newton.error.relative
    if is_near:
        newton.candidates.append(start)
    if not system.has_fronts:
        if has_few_pieces(system):
            newton.iterate(patience=3, shortest=_SHORT)
            if not newton.error.converged:
                find_the_sets(newton)
        newton.iterate(patience=5, shortest=0.02 * is_near)
    elif is_near:
        newton.iterate(patience=2, shortest=0.5)
    if newton.error.converged:
        return
    if is_near and newton.error.relative < min(_NEAR, 0.1 * first):
        start = system.values
    elif first > _POOR:
        start, is_near = system.cold_start, False
    if not system.control.has_choice():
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
    if not np.isfinite(newton.error.excess):
        newton.restart(system.cold_start)
    descend(newton, true_states, is_near=is_near)
    if not newton.error.converged and system.control.has_choice():
        reached, excess = system.values, newton.error.excess
        newton.candidates.append(reached)
        find_state(newton)
        if not newton.error.excess < excess:
            newton.restart(reached)
