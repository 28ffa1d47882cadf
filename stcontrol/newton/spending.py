"""The multiplier η of a budget that a control on cells or facets has a part in.

‖z‖₁ falls as η is added to μ, and must come down to B. The budget's row borders Newton's matrix, so
one more linear solve gives that slope, and how u and p follow. Where whole sets of pieces switch,
‖z‖₁ is a staircase, so Newton's steps in η are kept within a bracket.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..optimality.constraints.budget import spent
from ..optimality.unknowns import Array
from .interface import System
from .iteration import Newton
from .settings import SETTINGS


def within_budget(newton: Newton[Any], solve: Callable[[], None]) -> None:
    """Solve for one η after another."""
    system: System = newton.system
    solve()
    low, high, last = -math.inf, math.inf, math.inf
    for _ in range(SETTINGS.budget_solves):
        if (budget := system.budget) is None or newton.is_solved or not newton.keeps_bounds:
            return
        eta, total = budget.multiplier, spent(system.control.penalty, system.iterate.z)
        miss = total - budget.limit * (1 - newton.test.rtol)
        low, high = (eta, high) if miss > 0 else (low, eta)
        slope, answer = _by_the_price(newton)
        wanted = eta + miss / slope if slope > 0 else math.copysign(math.inf, miss)
        if not eta:  # A first guess is J's mean gain for a unit of z, times the share too much.
            guess = max(system.scale, system.magnitude) * miss / total**2 / SETTINGS.budget_rise
            wanted = wanted if wanted < math.inf else guess
        new = _within(wanted, low, high, is_slow=abs(miss) > last / 2)
        if new == eta:
            return
        system.set_budget(budget._replace(multiplier=new))
        is_near = new == wanted and abs(new - eta) < new / 2
        newton.refresh(system.iterate.values + is_near * (new - eta) * answer)
        newton.is_cold, last = False, abs(miss)
        solve()


def _by_the_price(newton: Newton[Any]) -> tuple[float, Array]:
    """Return −d‖z‖₁/dη, and the derivative of u and p. The state stays at its active bounds."""
    system: System = newton.system
    at, control, penalty = system.iterate, system.control, system.control.penalty
    signs = penalty.subgradient(at.p_mean, at.z)
    change = -at.control.response(signs)
    if (bounds := system.bounds) is not None:
        density, g = bounds.multipliers(at.u), bounds.excess(at.u)
        gamma = density / (np.abs(g) + newton.test.violation * bounds.ranges(at.u))
        bounds.hold(density - gamma * g, gamma)
    right = np.where(system.pinned, 0, control.rows(change))
    answer = newton.direction(-right, SETTINGS.budget_rtol, (0.0, 0.0))
    if bounds is not None:
        bounds.hold(density)
    if newton.linear_failure:
        return 0.0, 0 * right
    return -penalty.inner(signs, change - at.control.response(control.change(answer))), answer


def _within(eta: float, low: float, high: float, *, is_slow: bool) -> float:
    """Return η if it lies within the bracket and the steps get on, and else split or widen that."""
    rise = SETTINGS.budget_rise
    if high == math.inf:
        return eta if not low else rise * low if is_slow else min(eta, rise * low)
    if low < 0:
        return eta if eta > high / rise else 0.0 if is_slow else high / rise
    if low < eta < high and not is_slow:
        return eta
    return math.sqrt(low * high) if low else high / rise
