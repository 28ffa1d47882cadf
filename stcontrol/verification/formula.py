"""The control formula, written apart from the solver's in order to check it."""

from typing import Any

import numpy as np

from ..optimality.controls.directional import Directional
from ..optimality.controls.penalty import Penalty
from ..optimality.unknowns import Array

_HALVINGS = 90


def project(penalty: Penalty, p_mean: Array, rho: Any) -> Array:
    """Return the paper's Proj[a,b](−(p̄ + μλ)/ρ). For groups, bisection finds 1/(ρ + m/r)."""
    mu_lambda = np.clip(-p_mean, -penalty.mu, penalty.mu)
    plain = np.clip(-(p_mean + mu_lambda) / rho, *penalty.bounds)
    if not isinstance(penalty, Directional):
        return np.asarray(plain)
    groups = penalty.groups
    rho = groups.means(rho)
    m = _thresholds(penalty)
    low, high = 0 * m, 1 / rho
    for _ in range(_HALVINGS):
        s = (low + high) / 2
        r = np.sqrt(groups.sums(np.clip(-s[groups.numbers] * p_mean, *penalty.bounds) ** 2))
        is_short = ((1 - rho * s) * r > m * s) | (m == 0)
        low, high = np.where(is_short, s, low), np.where(is_short, high, s)
    return np.where(
        penalty.is_plain, plain, np.clip(-low[groups.numbers] * p_mean, *penalty.bounds)
    )


def sparse_cost(penalty: Directional, z: Array) -> float:
    """Return the term of J with μ."""
    plain = penalty.integral(penalty.is_plain * penalty.mu * np.abs(z))
    return float(_thresholds(penalty) @ np.sqrt(penalty.groups.sums(z**2))) + plain


def descent_rates(penalty: Penalty, z: Array, p_mean: Array) -> Array:
    """Return how fast the best admissible move of each piece lowers J.

    A group that is zero moves as one.
    """
    a, b = penalty.bounds

    def best(gradient: Array, mu: Any) -> Array:
        upwards = np.where(z < b, -gradient - mu * np.where(z < 0, -1, 1), 0)
        downwards = np.where(z > a, gradient + mu * np.where(z > 0, 1, -1), 0)
        return np.asarray(np.maximum(np.maximum(upwards, downwards), 0))

    plain = best(p_mean + penalty.rho * z, penalty.mu)
    if not isinstance(penalty, Directional):
        return plain
    groups = penalty.groups
    r = np.sqrt(groups.sums(z**2))
    m = _thresholds(penalty)
    rates = best(p_mean + (penalty.rho + (m / np.where(r > 0, r, np.inf))[groups.numbers]) * z, 0)
    length = np.sqrt(groups.sums(rates**2))
    left = np.where((r > 0) | (length == 0), 1, 1 - m / np.maximum(length, m + 1e-300))
    return np.where(penalty.is_plain, plain, rates * left[groups.numbers])


def _thresholds(penalty: Directional) -> Array:
    return np.sqrt(penalty.groups.extents) * penalty.groups.means(penalty.mu)
