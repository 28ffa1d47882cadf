"""A rule of quadrature along the lines of sensors, which is exact for their readings and gaps.

On a span of time, two nodes at the mean ± the deviation of the times that count integrate each
quadratic. There the readings are replaced by their nearest line, which changes the cost of a state
that is linear on the span by a constant.
"""

import weakref
from typing import Any, NamedTuple

import numpy as np

from ...mesh.arrays.simplices import Array, Indices
from ...problem.costs import Sensors

_NOTHING = 1e-9  # A span with so small a share of the readings' time is round-off.
_integrated = weakref.WeakKeyDictionary[Sensors, "_Moments"]()


class Rule(NamedTuple):
    """For each of the `spans` that counts: two `times` and `values`, and the `weight` of each."""

    spans: Indices
    times: Array
    values: Array
    weight: Array
    squares: Array  # Twice the constant.


def rule(sensors: Sensors, numbers: Indices, starts: Array, ends: Array) -> Rule:
    """Return the rule for some spans, each of the sensor with one of these numbers."""
    if sensors not in _integrated:
        _integrated[sensors] = _Moments(sensors)
    moments = _integrated[sensors]
    sums = moments.up_to(numbers, ends) - moments.up_to(numbers, starts)
    spans = np.flatnonzero((sums[0] > _NOTHING) & (sensors.weight[numbers] > 0))
    numbers, measure = numbers[spans], sums[0, spans]
    t, tt, y, ty, yy = sums[1:, spans] / measure
    deviation = np.sqrt(np.maximum(tt - t**2, measure**2 / 12))  # No set is narrower than a span.
    rise, sides = (ty - t * y) / deviation, np.array([[-1], [1]])
    weight = sensors.weight[numbers] * measure * moments.duration
    times = moments.first + moments.duration * (t + sides * deviation)
    values = moments.levels[numbers] + y + sides * rise
    return Rule(spans, times, values, weight / 2, weight * (yy - y**2 - rise**2))


def lone_readings(values: Array) -> Any:
    """Return which readings have none in the rows beside them."""
    is_known = np.pad(~np.isnan(values), [(1, 1), (0, 0)])
    return is_known[1:-1] & ~is_known[:-2] & ~is_known[2:]


class _Moments:
    """The integrals of 1, t, t², y, t y and y² over the times that count, from the first on.

    t goes from 0 to 1, and y is measured from the sensor's `levels`.
    """

    def __init__(self, sensors: Sensors) -> None:
        self.first, self.duration = sensors.times[0], np.ptp(sensors.times)
        self._times = (sensors.times - self.first) / self.duration
        is_known = ~np.isnan(sensors.values)
        known = np.where(is_known, sensors.values, 0)
        self.levels = known.sum(axis=0) / np.maximum(is_known.sum(axis=0), 1)
        self._counts = is_known[1:] & is_known[:-1]
        self._values = np.where(is_known, known - self.levels, 0)
        if (is_alone := lone_readings(sensors.values)).any():
            self._hold(is_alone)
        times, values = self._times[:, None], self._values
        self._sums = np.zeros((6, *values.shape))
        whole = _integrals(times[:-1], times[1:], values[:-1], values[1:], self._counts)
        for own, sums in zip(whole, self._sums, strict=True):
            np.cumsum(own, axis=0, out=sums[1:])

    def _hold(self, is_alone: Any) -> None:
        """Cut each span at its middle, where a lone reading begins or ends."""

        def with_middles(rows: Array, before: Array, after: Array) -> Array:
            triples = np.stack([rows[:-1], before, after], axis=1)
            return np.concatenate([triples.reshape(-1, *rows.shape[1:]), rows[-1:]])

        times, values, counts = self._times, self._values, self._counts
        self._times = with_middles(times, *[(times[1:] + times[:-1]) / 2] * 2)
        sides = (
            np.where(counts, (values[1:] + values[:-1]) / 2, k) for k in (values[:-1], values[1:])
        )
        self._values = with_middles(values, *sides)
        spans = counts | is_alone[:-1], np.zeros_like(counts), counts | is_alone[1:]
        self._counts = np.stack(spans, axis=1).reshape(-1, counts.shape[1])

    def up_to(self, numbers: Indices, times: Array) -> Array:
        """Return the six for these sensors, up to these times."""
        t = np.clip((times - self.first) / self.duration, 0, 1)
        row = np.searchsorted(self._times[1:-1], t, side="right")
        before, after = self._times[row], self._times[row + 1]
        first, last = self._values[row, numbers], self._values[row + 1, numbers]
        y = first + (last - first) * (t - before) / (after - before)
        rest = _integrals(before, t, first, y, self._counts[row, numbers])
        return np.asarray(self._sums[:, row, numbers] + rest)


def _integrals(s: Array, t: Array, x: Array, y: Array, counts: Any) -> list[Array]:
    """Return the six over spans from s to t, on which the reading goes from x to y."""
    length = counts * (t - s)
    means = 1, (s + t) / 2, (s * s + s * t + t * t) / 3, (x + y) / 2
    products = (2 * s + t) / 6 * x + (s + 2 * t) / 6 * y, (x * x + x * y + y * y) / 3
    return [length * k for k in (*means, *products)]
