"""The readings of sensors, beside the state at their places."""

import numpy as np
from matplotlib.axes import Axes

from ..results.fields import domain_of
from ..results.solution import Readings, Solution

_MOST_SENSORS, _MOST_DOTS, _TIMES = 12, 200, 201


def beside_the_state(solution: Solution, readings: Readings, ax: Axes) -> None:
    """Draw the readings as dots and the state as lines, for some of the sensors that have any."""
    domain = domain_of(solution.state)
    first, last = domain.lower[-1], domain.upper[-1]
    rows = np.flatnonzero((first <= readings.times) & (readings.times <= last))
    rows = rows[:: len(rows) // _MOST_DOTS + 1]
    known = np.flatnonzero(~np.isnan(readings.values).all(axis=0))
    shown = known[np.unique(np.linspace(0, len(known) - 1, _MOST_SENSORS).round().astype(int))]
    times = np.linspace(first, last, _TIMES)
    states = solution.at_points(readings.points[shown], list(times))
    states = states.reshape(len(times), len(shown), -1)[..., readings.component]
    for j, state in zip(shown, states.T, strict=True):
        (line,) = ax.plot(times, state, linewidth=1)
        ax.plot(readings.times[rows], readings.values[rows, j], ".", color=line.get_color(), ms=3)
    count = len(readings.points)
    which = f"{len(shown)} of {count:,} sensors" if len(shown) < count else "the sensors"
    ax.set(xlim=(first, last), xlabel="$t$", title=f"readings (dots) and state at {which}")
