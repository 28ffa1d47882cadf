"""Reach a solution that keeps the state's bounds.

Bounds that no start has felt are left out at first. If they are then broken, an `interior_point`
method follows. If that fails, the method of multipliers takes over, whose penalty grows until the
bounds hold, or until their violation has stopped falling. Then no control can meet them.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from .feasibility import Infeasible, rule_out
from .interface import Bounds, System
from .interior_point import along_the_path, stiffness
from .iteration import Newton, OutOfSteps, RoundOff
from .settings import SETTINGS

Search = Callable[[], None]
"""Solves the system with the bounds' term as it stands, from the iterate."""


def within_bounds(newton: Newton[Any], search: Search) -> None:
    """Run to the end, and leave the multipliers held."""
    system: System = newton.system
    if (bounds := system.bounds) is None:
        return search()
    try:
        if newton.is_cold and system.control.penalty.count_free():
            rule_out(newton, bounds, search)
        if bounds.is_idle or not system.control.penalty.count_free():
            bounds.hold(0.0)
            newton.refresh()
            with suppress(OutOfSteps, RoundOff), newton.limited(SETTINGS.unbounded_share):
                search()
            if newton.keeps_bounds:
                return None
        return _enforce(newton, bounds, search)
    finally:
        bounds.hold(bounds.multipliers(system.iterate.u))


def _enforce(newton: Newton[Any], bounds: Bounds, search: Search) -> None:
    system: System = newton.system
    start = system.iterate.values
    if system.control.penalty.count_free():
        has_hope = along_the_path(newton, bounds)
        if newton.keeps_bounds:
            return
        bounds.hold(0.0)
        newton.restart(start)
        rule_out(newton, bounds, search)
        newton.say("  turning to a penalty on the state's bounds")
        _by_multipliers(newton, bounds, search, has_hope)
    elif newton.error.converged and not newton.keeps_bounds:
        raise Infeasible


def _by_multipliers(newton: Newton[Any], bounds: Bounds, search: Search, has_hope: bool) -> None:
    """Solve with a penalty, take its λ as estimate, and raise γ if the violation falls slowly."""
    system: System = newton.system

    def violation() -> float:
        return bounds.integral(curvature * np.maximum(bounds.excess(system.iterate.u), 0) ** 2) / 2

    curvature, estimate, factor = (
        stiffness(system, bounds),
        np.zeros(len(bounds.nodes)),
        SETTINGS.penalty_rise,
    )
    last = violation()
    worth = system.magnitude + last
    if not has_hope and last:
        factor = max(factor, SETTINGS.hopeless * worth / last / SETTINGS.penalty_rise)
    while factor < SETTINGS.stiffest:
        bounds.hold(estimate, factor * curvature)
        newton.is_cold = False
        newton.refresh()
        with suppress(RoundOff):
            search()
        if newton.keeps_bounds:
            return
        now = violation()
        is_stuck = now > SETTINGS.stuck * last and factor * now > SETTINGS.hopeless * worth
        if is_stuck and newton.error.converged:
            raise Infeasible
        if not newton.error.converged:
            return
        estimate = bounds.multipliers(system.iterate.u)
        is_fast = now < SETTINGS.fast_fall * last
        factor, last = factor * (1 if is_fast else SETTINGS.penalty_rise), now
        if not (has_hope or is_fast):  # So stiff a penalty decides it.
            factor = max(factor, SETTINGS.hopeless * worth / (SETTINGS.stuck * now))
