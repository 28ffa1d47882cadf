"""The amplitudes of actuators in time."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.ticker import MaxNLocator

from ..errors import InputError
from ..mesh.arrays.simplices import Array
from ..results.components import control_entry
from ..results.solution import Solution, check_solution
from .axes import checked_axes, set_title, spread_ticks
from .colours import ZERO, colour_scale, limits_of

_MOST_CURVES = 6


def schedule(
    solution: Solution,
    ax: Axes | None = None,
    *,
    title: str | None = None,
    component: int | None = None,
) -> Axes:
    """Draw the amplitudes of Actuators: up to six as graphs, and more as rows of colour.

    A row is grey while its actuator is off. `component` is one of those that are controlled.
    """
    check_solution(solution)
    if solution.amplitudes is None or solution.times is None:
        raise InputError("solution: it has no schedule, since its problem has no Actuators")
    amplitudes, ax = of_component(solution, solution.amplitudes, component), checked_axes(ax)
    if amplitudes.shape[1] > _MOST_CURVES:
        scale = colour_scale(limits_of(amplitudes.min(), amplitudes.max()), None)
        rows(ax, solution.times, amplitudes, scale)
        ax.figure.colorbar(scale, ax=ax)
    else:
        ax.axhline(0, color=ZERO, linewidth=3)
        for j, values in enumerate(amplitudes.T):
            ax.stairs(values, solution.times, baseline=None, linewidth=1.5, label=str(j), zorder=3)
        ax.set(xlim=solution.times[[0, -1]], xlabel="$t$", ylabel="amplitude")
        ax.legend(title="actuator", ncols=3, fontsize="small")
    spread_ticks(ax)
    set_title(ax, title, "schedule")
    return ax


def of_component(solution: Solution, table: Array, component: int | None) -> Array:
    """Return the intervals × actuators of one controlled component."""
    index = control_entry(solution, component)
    return table if table.ndim == 2 else table[..., index]


def rows(ax: Axes, times: Any, values: Array, scale: ScalarMappable) -> None:
    """Draw a row of colours for each actuator, with grey for zero."""
    heights, shown = np.arange(values.shape[1] + 1) - 0.5, np.ma.masked_equal(values.T, 0)
    colours: dict[str, Any] = {"cmap": scale.cmap.with_extremes(bad=ZERO), "norm": scale.norm}
    ax.pcolormesh(times, heights, shown, rasterized=True, **colours)
    ax.set(xlabel="$t$", ylabel="actuator")
    ax.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
