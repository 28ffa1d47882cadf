"""Find the multiplier η of a budget: ‖z‖₁ falls as η is added to μ, and must come down to B."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from ..optimality.constraints.budget import spent
from ..optimality.unknowns import Array
from .interface import System
from .iteration import Newton
from .settings import SETTINGS


class _Point(NamedTuple):
    """A solution for one η."""

    eta: float
    norm: float
    values: Array


def within_budget(newton: Newton[Any], solve: Callable[[], None]) -> None:
    """Solve for one η after another, by a secant method that keeps a bracket."""
    system: System = newton.system
    solve()
    if system.budget is None:
        return
    aim = system.budget.limit * (1 - newton.test.rtol)
    low, high, before = -math.inf, math.inf, None
    for _ in range(SETTINGS.budget_solves):
        if newton.is_solved or not newton.keeps_bounds:
            return
        budget, iterate = system.budget, system.iterate
        now = _Point(budget.multiplier, spent(system.control.penalty, iterate.z), iterate.values)
        low, high = (now.eta, high) if now.norm > aim else (low, now.eta)
        slope = budget.elasticity * now.norm / now.eta if now.eta else 0.0
        if before is not None and now.norm and before.norm:
            slope = (before.norm - now.norm) / (now.eta - before.eta)
        if slope > 0:
            eta = now.eta + (now.norm - aim) / slope
        else:  # A first guess is J's mean gain for a unit of z, times the share too much.
            mean = max(system.scale, system.magnitude) / (now.norm or math.inf)
            eta = max(
                SETTINGS.budget_rise * now.eta,
                mean * (1 - aim / (now.norm or aim)) / SETTINGS.budget_rise,
            ) * (now.norm > aim)
        eta = _within(
            eta,
            low,
            high,
            is_slow=before is not None and abs(now.norm - aim) > abs(before.norm - aim) / 2,
        )
        if eta == now.eta:
            return
        elasticity = slope * now.eta / now.norm if slope > 0 and now.eta else budget.elasticity
        system.set_budget(budget._replace(multiplier=eta, elasticity=elasticity))
        share = (eta - now.eta) / (now.eta - before.eta) if before is not None else math.inf
        is_near = before is not None and abs(share) <= 1 and abs(eta - now.eta) < eta / 2
        newton.refresh(
            now.values + share * (now.values - before.values) if before and is_near else None
        )
        newton.is_cold, before = False, now
        solve()


def _within(eta: float, low: float, high: float, *, is_slow: bool) -> float:
    """Return η if it lies within the bracket and the secants get on, and else split the bracket."""
    if high == math.inf:
        return min(eta, SETTINGS.budget_rise * low) if low else eta
    if low < 0:
        return max(eta, 0.0) if eta > 0 or is_slow else high / SETTINGS.budget_rise
    if low < eta < high and not is_slow:
        return eta
    return math.sqrt(low * high) if low else high / SETTINGS.budget_rise
