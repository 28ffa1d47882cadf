"""How far to go along a Newton direction. Both rules give the same answer in any units."""

import math

import numpy as np

from ..optimality.unknowns import Array, Unknowns
from .interface import System
from .settings import SETTINGS


@np.errstate(all="ignore")
def across_kinks(system: System, direction: Array) -> float:
    """Return the length that minimises the dual function along the direction, or 1.

    For a linear state equation and quadratic costs in the consistent scheme, the optimality system
    says that a convex function of p is stationary. Its slope along a Newton direction is
    (s − 1)(j″(δu, δu) + ‖δp̄‖²_inactive / ρ) plus a term from the pieces that change their set.
    That formula needs only the projection, so it serves all other problems too.
    """
    penalty = system.control.penalty
    at = system.iterate
    du, dp_mean = Unknowns.of(direction).state, system.control.change(direction)
    linear = penalty.inner(at.control.response(dp_mean), dp_mean)
    curvature = system.lagrangian.curvature_at(at.u, du) + linear

    def slope(s: float) -> float:
        return (s - 1) * curvature - s * linear - penalty.work(at.p_mean, at.z, dp_mean, s)

    if slope(1) <= SETTINGS.full_step * curvature:
        return 1.0
    low, high = 0.5, 1.0
    while low > SETTINGS.shortest and slope(low) > 0:
        low, high = low / SETTINGS.bracket, low
    while high > SETTINGS.precision * low:
        middle = math.sqrt(low * high)
        low, high = (low, middle) if slope(middle) > 0 else (middle, high)
    # The far end lies past the kink that stopped the step, so the next matrix knows of it.
    return high


def within_linearisation(system: System, direction: Array, length: float) -> float:
    """Shorten `length` until the reaction stays near its linearisation."""
    du = Unknowns.of(direction).state
    while length > SETTINGS.shortest and not system.stays_linear(length * du):
        length *= SETTINGS.backtracking
    return length
