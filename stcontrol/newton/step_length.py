"""How far to go along a Newton direction. Both rules give the same answer in any units."""

import math

import numpy as np

from ..optimality.unknowns import Array, Unknowns
from .interface import System

_SHORTEST = 1e-12


@np.errstate(all="ignore")
def across_kinks(system: System, direction: Array) -> float:
    """Return the length that minimises the dual function along the direction, or 1.

    For a linear state equation in the consistent scheme, the optimality system says that a
    convex function of p is stationary. Its slope along a Newton direction is
    (s − 1)(‖δu‖² + ‖δp̄‖²_inactive / ρ) plus a term from the pieces that change their set.
    That formula needs only the projection, so it serves all other problems too.
    """
    control, (du, dp) = system.control, Unknowns.of(direction)
    dp_mean = control.means(dp)
    linear = control.inner(control.change(system.gain, system.along, dp_mean), dp_mean)
    curvature = system.observed_square(du) + linear

    def slope(s: float) -> float:
        dz = control.project(system.p_mean + s * dp_mean)
        dz -= system.z
        return (s - 1) * curvature - s * linear - control.inner(dz, dp_mean)

    if slope(1) <= 0.1 * curvature:
        return 1.0
    low, high = 0.5, 1.0
    while low > _SHORTEST and slope(low) > 0:
        low, high = low / 8, low
    while high > 1.02 * low:
        middle = math.sqrt(low * high)
        low, high = (low, middle) if slope(middle) > 0 else (middle, high)
    # The far end lies past the kink that stopped the step, so the next matrix knows of it.
    return high


def within_linearisation(system: System, direction: Array, length: float) -> float:
    """Shorten `length` until the reaction stays near its linearisation."""
    while length > _SHORTEST and not system.stays_linear(Unknowns.of(direction).state, length):
        length *= 0.7
    return length
