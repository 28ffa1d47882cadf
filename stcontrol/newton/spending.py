"""A control on cells or facets in a budget. Its spending is one more of the few unknowns.

Let V(y, η) be the least J + η s over that control, which spends s. Then ∂V/∂η = s, and one linear
solve gives ∂s/∂η = −κ and ∂s/∂y = c. As a function of y and s, J has the slope −η by s, and its
Hessian gains (c, −1)(c, −1)ᵀ/κ.
"""

import math
from typing import NamedTuple

import numpy as np

from ..optimality.constraints.budget import spent
from ..optimality.unknowns import Array
from .interface import Condensed, System
from .settings import SETTINGS


class ByThePrice(NamedTuple):
    """How u and p follow η, how p̄ does, the `total` that all controls spend, and κ."""

    answer: Array
    means: Array
    total: float
    slope: float


def by_the_price(system: System, model: Condensed, eta: float, aim: float) -> ByThePrice:
    """Return that at the iterate, given the η there and what is to be spent."""
    at, control, penalty = system.iterate, system.control, system.control.penalty
    signs = penalty.subgradient(at.p_mean, at.z)
    change = -at.control.response(signs)
    answer = model.solve(control.rows(change))
    means, total = control.change(answer), spent(penalty, at.z)
    slope = -penalty.inner(signs, change - at.control.response(means))
    gain = max(system.scale, system.magnitude) / max(total, aim)  # J's mean for a unit of z.
    return ByThePrice(answer, means, total, _trusted(slope, total, aim, eta, gain))


def _trusted(slope: float, total: float, aim: float, eta: float, gain: float) -> float:
    """Return a κ that keeps the step in range. s is nearer to a power of η than to a line."""
    miss, rise = total - aim, SETTINGS.budget_rise
    if slope > 0 and (abs(miss) <= SETTINGS.far * aim or (miss < 0 and not eta)):
        return max(slope, abs(miss) / (rise * eta or math.inf))
    if not (eta and miss):
        guess = gain * (abs(miss) or aim) / max(total, aim) / rise
        return min(slope if slope > 0 else math.inf, (abs(miss) or aim) / (guess or 1))
    power = math.copysign(math.inf, miss)
    if slope > 0 and total:
        power = math.log(total / aim) * total / (slope * eta)
    return abs(miss / (eta * math.expm1(np.clip(power, -math.log(rise), math.log(rise)))))
