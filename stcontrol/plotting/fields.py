"""Fields and active sets on a cut in time."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import Colormap, ListedColormap, Normalize
from matplotlib.patches import Patch as Swatch
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from numpy.typing import NDArray

from .. import arguments
from ..errors import InputError
from ..mesh.domain import Domain
from ..mesh.simplices import Array
from ..progress import SET_NAMES
from ..ranks import together
from ..results import planes
from ..results.fields import Patch, domain_of, is_cellwise
from ..results.sets import set_numbers
from ..results.solution import Solution, check_solution
from .axes import checked_axes, frame, named, set_title
from .colours import ZERO, colour_scale, common_limits

_SET_COLOURS = ("#2166ac", "#a6cee3", ZERO, "#fdbf8f", "#b2182b")
_QUARTERS = np.array([[0, 3, 5], [1, 4, 3], [2, 5, 4], [3, 4, 5]])


def cut(
    field: fd.Function,
    t: float | None = None,
    ax: Axes | None = None,
    *,
    title: str | None = None,
    limits: tuple[float, float] | None = None,
    cmap: str | Colormap | None = None,
    colorbar: bool = True,
) -> Axes:
    """Draw a P1 or DG0 field on Ω at time t. A DG0 field is grey where it is exactly zero.

    For d = 1 it is drawn on the whole (x, t) plane, and `t`, if given, is marked by a line.
    The default `limits` of the colours hold at all times.
    """
    domain = domain_of(field)
    (patch, t), default = view(domain, [field], t), common_limits(field)
    with together(domain.comm):
        scale, ax = colour_scale(default if limits is None else limits, cmap), checked_axes(ax)
        ax.patch.set(hatch="////", edgecolor=ZERO)  # Or a hole would look like zero.
        if is_cellwise(field):
            _flat(ax, patch, patch.values[0], scale)
        else:
            _smooth(ax, patch, scale)
        if colorbar:
            ax.figure.colorbar(scale, ax=ax)
        return finish(ax, domain, t, title, field.name())


def active_sets(
    solution: Solution,
    t: float | None = None,
    ax: Axes | None = None,
    *,
    title: str | None = None,
    legend: bool = True,
) -> Axes:
    """Draw where the control is at a bound, zero, or between. `t` is as for `cut`."""
    check_solution(solution)
    domain = domain_of(solution.control)
    stored = solution._sets
    patch, t = view(domain, [solution.control if stored is None else stored], t)
    numbers: NDArray[Any] = patch.values[0]
    if stored is None:
        numbers = set_numbers(numbers, solution.parameters["bounds"])
    scale = ScalarMappable(Normalize(-2.5, 2.5), ListedColormap(_SET_COLOURS))
    with together(domain.comm):
        ax = checked_axes(ax)
        _flat(ax, patch, numbers.astype(float) - 2, scale)
        if legend:
            swatches = [Swatch(color=colour) for colour in _SET_COLOURS]
            ax.legend(swatches[::-1], SET_NAMES[::-1], loc="center left", bbox_to_anchor=(1, 0.5))
        return finish(ax, domain, t, title, "active sets")


def view(
    domain: Domain, fields: Sequence[fd.Function], t: float | None
) -> tuple[Patch, float | None]:
    """Return the triangles of a picture, which are a cut or for d = 1 all of Q, and its time."""
    with together(domain.comm) as same:
        same["t"] = t = None if t is None else arguments.real("t", t)
    if domain.dimension == 1:
        return planes.whole(domain, fields), None if t is None else planes.checked_time(domain, t)
    if t is None:
        raise InputError("t: a picture for d = 2 needs the time of its cut")
    return planes.cut(domain, fields, t), t


def finish(ax: Axes, domain: Domain, t: float | None, title: str | None, name: str) -> Axes:
    """Frame and name the picture of a `view`."""
    if domain.dimension == 1 and t is not None:
        ax.axhline(t, color="black", linewidth=0.8, linestyle="--")
    frame(ax, domain)
    set_title(ax, title, named(name, t))
    return ax


def _flat(ax: Axes, patch: Patch, values: Array, scale: ScalarMappable) -> None:
    shown = np.isfinite(values)
    cells = PolyCollection(
        patch.points[patch.cells[shown]],  # type: ignore[arg-type]
        array=np.ma.masked_equal(values[shown], 0),
        cmap=scale.cmap.with_extremes(bad=ZERO),
        norm=scale.norm,
        edgecolors="none",
        antialiased=False,  # It would draw seams between the cells.
        rasterized=True,
    )
    ax.add_collection(cells, autolim=False)


def _smooth(ax: Axes, patch: Patch, scale: ScalarMappable) -> None:
    """Matplotlib blends colours, not values. So triangles that span many colours are split."""
    corners = np.column_stack([patch.points, patch.values[0]])[patch.cells]
    corners = corners[np.isfinite(corners).all(axis=(1, 2))]
    _cover_hatching(ax, corners[..., :2])
    for _ in range(4):
        is_steep = np.ptp(np.clip(scale.norm(corners[..., 2]), 0, 1), axis=1) > 1 / 12
        steep = corners[is_steep]
        six = np.concatenate([steep, (steep + np.roll(steep, -1, axis=1)) / 2], axis=1)
        corners = np.concatenate([corners[~is_steep], six[:, _QUARTERS].reshape(-1, 3, 3)])
    if len(corners):
        x, y, values = corners.reshape(-1, 3).T
        triangles = np.arange(len(x)).reshape(-1, 3)
        colours = {"cmap": scale.cmap, "norm": scale.norm}
        ax.tripcolor(x, y, triangles, values, shading="gouraud", rasterized=True, **colours)


def _cover_hatching(ax: Axes, triangles: Array) -> None:
    """Paint the triangles white, as one shape. Small shaded ones let the background through."""
    is_clockwise = np.linalg.det(triangles[:, 1:] - triangles[:, :1]) < 0
    oriented = np.where(is_clockwise[:, None, None], triangles[:, ::-1], triangles)
    shape = Path.make_compound_path_from_polys(oriented)
    ax.add_artist(PathPatch(shape, facecolor="white", linewidth=0, zorder=0, rasterized=True))
