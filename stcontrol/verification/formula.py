"""The control formula, written apart from the solver's in order to check it."""

from typing import Any

import numpy as np

from ..optimality.control import Control
from ..optimality.unknowns import Array

_HALVINGS = 90


def project(control: Control, p_mean: Array, rho: Any) -> Array:
    """Return the paper's Proj[a,b](−(p̄ + μλ)/ρ). For groups, bisection finds 1/(ρ + m/r)."""
    if (groups := control.groups) is None:
        mu_lambda = np.clip(-p_mean, -control.mu, control.mu)
        return np.clip(-(p_mean + mu_lambda) / rho, *control.bounds)
    rho, m = groups.means(rho), _prices(control)
    low, high = 0 * m, 1 / rho
    for _ in range(_HALVINGS):
        s = (low + high) / 2
        r = np.sqrt(groups.sums(np.clip(-s[groups.numbers] * p_mean, *control.bounds) ** 2))
        is_short = ((1 - rho * s) * r > m * s) | (m == 0)
        low, high = np.where(is_short, s, low), np.where(is_short, high, s)
    return np.clip(-low[groups.numbers] * p_mean, *control.bounds)


def sparse_cost(control: Control, z: Array) -> float:
    """Return the term of J with μ, for a control with groups."""
    assert control.groups is not None
    return float(_prices(control) @ np.sqrt(control.groups.sums(z**2)))


def gains(control: Control, z: Array, p_mean: Array) -> Array:
    """Return how fast the best admissible move of each piece lowers J.

    A group that is zero moves as one.
    """
    mu, (a, b), gradient = control.mu, control.bounds, p_mean + control.rho * z
    if (groups := control.groups) is not None:
        r, m, mu = np.sqrt(groups.sums(z**2)), _prices(control), 0.0
        gradient = gradient + (m / np.where(r > 0, r, np.inf))[groups.numbers] * z
    upwards = np.where(z < b, -gradient - mu * np.where(z < 0, -1, 1), 0)
    downwards = np.where(z > a, gradient + mu * np.where(z > 0, 1, -1), 0)
    best = np.maximum(np.maximum(upwards, downwards), 0)
    if groups is not None:
        length = np.sqrt(groups.sums(best**2))
        best *= np.where((r > 0) | (length == 0), 1, 1 - m / np.maximum(length, m + 1e-300))[
            groups.numbers
        ]
    return np.asarray(best)


def _prices(control: Control) -> Array:
    assert control.groups is not None
    return np.sqrt(control.groups.extents) * control.groups.means(control.mu)
