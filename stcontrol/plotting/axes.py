"""New axes, and the text on them."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import AutoLocator, MaxNLocator, ScalarFormatter

from ..errors import InputError
from ..mesh.domain import Domain
from ..results.planes import Plane


class _RoomyTicks(AutoLocator):
    """Matplotlib counts on labels of three letters, and 0.025 m or 86400 s have more."""

    def __call__(self) -> Any:
        axis: Any = self.axis
        ticks, (low, high) = super().__call__(), sorted(axis.get_view_interval())
        points = axis.axes.bbox.width * 72 / axis.figure.dpi / (high - low)
        letter = 0.65 * axis.get_major_ticks(1)[0].label1.get_fontsize()
        for bins in range(len(ticks) - 2, 0, -1):
            longest = max(map(len, axis.get_major_formatter().format_ticks(ticks)))
            if np.diff(ticks).min() * points > (longest + 1) * letter:
                break
            fewer = MaxNLocator(bins, steps=[1, 2, 5, 10], min_n_ticks=min(bins, 2))
            ticks = fewer.tick_values(low, high)
        return ticks


def spread_ticks(ax: Axes) -> None:
    """Keep the labels along the horizontal axis apart."""
    if type(ax.xaxis.get_major_locator()) is AutoLocator:
        ax.xaxis.set_major_locator(_RoomyTicks())


def whole_numbers(axis: Axis) -> None:
    """Write 300.02, and not 0.02 with +3e2 in a corner."""
    if isinstance(formatter := axis.get_major_formatter(), ScalarFormatter):
        formatter.set_useOffset(False)


def checked_axes(ax: object, *, projection: str = "rectilinear") -> Axes:
    """Return the user's axes, or those of a new figure."""
    if ax is None:
        return plt.figure(layout="constrained").add_subplot(projection=projection)
    if not isinstance(ax, Axes) or ax.name != projection:
        raise InputError(f"ax={ax!r}: expected Matplotlib axes with projection={projection!r}")
    return ax


def set_title(ax: Axes, title: str | None, default: str) -> None:
    """Set the user's title if there is one. Dollar signs in it start no formula."""
    ax.set_title(default if title is None else str(title), parse_math=False)


def plain(label: object) -> str:
    """Return a label that any legend shows as it was typed."""
    text = str(label).replace("$", r"\$")
    return "\u200b" + text if text.startswith("_") else text  # Legends skip those with "_".


def named(name: str, t: float | None, plane: Plane | None = None) -> str:
    """Return the default title of a picture."""
    moment = "" if t is None else f"t = {t:.4g}"
    place = "" if plane is None else f"x{'₁₂₃'[plane.axis]} = {plane.position:.3g}"
    return ", ".join(filter(None, (name, moment, place)))


def shown_axes(plane: Plane | None) -> list[int]:
    """Return the axes of Q that run to the right and upwards in a picture."""
    return [axis for axis in range(3) if axis != (plane.axis if plane else 2)]


def frame(ax: Axes, domain: Domain, plane: Plane | None = None) -> None:
    """Fit the axes to Ω at all times, or for d = 1 to Q."""
    axes = shown_axes(plane)
    (left, bottom), (right, top) = domain.lower[axes], domain.upper[axes]
    labels = ["$x$", "$t$"] if domain.dimension == 1 else [f"$x_{axis + 1}$" for axis in axes]
    ax.set(xlim=(left, right), ylim=(bottom, top), xlabel=labels[0], ylabel=labels[1])
    spread_ticks(ax)
    if domain.dimension > 1 and 0.1 <= (top - bottom) / (right - left) <= 10:
        ax.set_aspect("equal")
