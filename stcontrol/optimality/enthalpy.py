"""The enthalpy ∫ c(u) du between two values of u, to round-off, also for a narrow or stepped c."""

from collections.abc import Callable

import numpy as np

from ..mesh.arrays.simplices import Indices
from .unknowns import Array

Integrand = Callable[[Array, Indices], Array]
"""Gives a row for each of some functions, c first, at these values of u on these ways."""

# Lobatto's rule has nodes at the ends, so no step of c hides between the last node and an end.
_LEGENDRE = np.polynomial.legendre.Legendre.basis(7)
_NODES = np.concatenate([[-1], _LEGENDRE.deriv().roots().real, [1]])
_WEIGHTS = 1 / (56 * _LEGENDRE(_NODES) ** 2)
_ACCURACY = 1e-14
_HALVINGS = 50  # They narrow a step of c down to round-off.
_MOST_OPEN = 256  # Each step of c keeps two halves open. More on one way are noise in c.
# c is searched in shells around the initial value, each so many times as wide as the last, and by
# so many samples of the rule. That finds a peak whose width is 1e-5 of its distance.
_SHELL, _SAMPLES = 4, 2**12
_INNER_SHELLS = 5  # The first values of u may lie a thousand times too far out.


class Knots:
    """The `values` of u between which c has no feature that the rule could miss."""

    def __init__(self, centre: float) -> None:
        self._centre, self._radius = centre, 0.0
        self.values: Array = np.empty(0)

    def cover(self, u: Array, integrand: Integrand, ways: Indices) -> None:
        """Search the c of these ways, as far out as these values of u."""
        reach = np.abs(u[np.isfinite(u)] - self._centre).max(initial=0)
        while self._radius < reach:
            inner, self._radius = (
                self._radius,
                _SHELL * self._radius or reach / _SHELL**_INNER_SHELLS,
            )
            for sign in (-1, 1):
                ends = self._centre + sign * np.linspace(inner, self._radius, _SAMPLES + 1)
                found = [_rough_places(integrand, ends, way) for way in ways]
                self.values = np.unique(np.concatenate([self.values, *found]))


@np.errstate(all="ignore")
def integrals(integrand: Integrand, starts: Array, ends: Array, knots: Array) -> Array:
    """Return a row for each function, with its integral over each way from a start to an end.

    The ways are cut at the knots, and then halved until the rule agrees with itself on c.
    """
    low, high = np.minimum(starts, ends), np.maximum(starts, ends)
    first = np.searchsorted(knots, low, side="right")
    counts = np.maximum(np.searchsorted(knots, high) - first, 0) + 1
    way = np.repeat(np.arange(len(low)), counts)
    place = first[way] + np.arange(len(way)) - (np.cumsum(counts) - counts)[way]
    padded = np.concatenate([[-np.inf], knots, [np.inf]])
    left = np.maximum(padded[place], low[way])
    right = np.minimum(padded[place + 1], high[way])
    rows, allowed = _rule(integrand, left, right, way)
    whole, total = rows[0], np.zeros((len(rows), len(low)))
    for remaining in reversed(range(_HALVINGS)):
        middle = (left + right) / 2
        left, right, way = np.append(left, middle), np.append(middle, right), np.tile(way, 2)
        halves, _ = _rule(integrand, left, right, way)
        goes_on = np.tile(np.abs(np.add(*np.hsplit(halves[0], 2)) - whole) > allowed, 2)
        goes_on &= (np.bincount(way, goes_on) <= _MOST_OPEN * (remaining > 0))[way]
        for row, values in zip(total, halves, strict=True):
            row += np.bincount(way[~goes_on], values[~goes_on], len(low))
        if not goes_on.any():
            break
        left, right, way = left[goes_on], right[goes_on], way[goes_on]
        whole, allowed = halves[0, goes_on], np.tile(allowed, 2)[goes_on]
    return np.asarray(total * np.sign(ends - starts))


@np.errstate(all="ignore")
def _rough_places(integrand: Integrand, ends: Array, way: int) -> Array:
    """Join the intervals between these ends in pairs, and return the joints that must stay."""
    ways = np.full(len(ends) - 1, way)
    fine = _rule(integrand, ends[:-1], ends[1:], ways)[0][0]
    is_rough, found = np.zeros(len(fine), dtype=bool), []
    while len(fine) > 1:
        fine, joints, ends = fine[::2] + fine[1::2], ends[1::2], ends[::2]
        coarse, allowed = _rule(integrand, ends[:-1], ends[1:], ways[: len(fine)])
        is_rough = is_rough[::2] | is_rough[1::2] | (np.abs(coarse[0] - fine) > allowed)
        found.append(joints[is_rough])
    return np.concatenate(found)


def _rule(integrand: Integrand, left: Array, right: Array, ways: Indices) -> tuple[Array, Array]:
    """Return the integrals over these intervals, and the error in c's that rounding excuses."""
    lengths = right - left
    values = integrand(
        (left + np.outer((_NODES + 1) / 2, lengths)).ravel(), np.tile(ways, len(_NODES))
    )
    values = values.reshape(len(values), len(_NODES), len(left))
    reach = np.abs(left) + np.abs(right)
    return _WEIGHTS @ values * lengths, _ACCURACY * reach * np.abs(values[0]).max(axis=0, initial=0)
