"""New axes, and the text on them."""

import matplotlib.pyplot as plt
from matplotlib.axes import Axes

from ..errors import InputError
from ..mesh.domain import Domain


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


def named(name: str, t: float | None) -> str:
    """Return the default title of a picture."""
    return name if t is None else f"{name}, t = {t:.4g}"


def frame(ax: Axes, domain: Domain) -> None:
    """Fit the axes to Ω at all times, or for d = 1 to Q."""
    (left, bottom, *_), (right, top, *_) = domain.lower, domain.upper
    labels = ("$x$", "$t$") if domain.dimension == 1 else ("$x_1$", "$x_2$")
    ax.set(xlim=(left, right), ylim=(bottom, top), xlabel=labels[0], ylabel=labels[1])
    if domain.dimension == 2 and 0.1 <= (top - bottom) / (right - left) <= 10:
        ax.set_aspect("equal")
