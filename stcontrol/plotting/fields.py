"""Fields and active sets on a cut in time."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Colormap, ListedColormap, Normalize
from matplotlib.patches import Patch as Swatch
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from numpy.typing import NDArray

from .. import arguments
from ..errors import InputError
from ..mesh.arrays.simplices import Array
from ..mesh.domain import Domain
from ..mesh.functions import is_facetwise
from ..progress import SET_NAMES
from ..ranks import together
from ..results import planes
from ..results.components import control_entry, scalar_field
from ..results.fields import Patch, domain_of, is_cellwise
from ..results.planes import Plane
from ..results.sets import ZERO_SET, set_numbers
from ..results.solution import Solution, check_solution
from ..results.through_body import chosen_plane, guide_of
from .axes import checked_axes, frame, named, set_title, whole_numbers
from .colours import ZERO, colour_scale, common_limits
from .schedules import of_component, rows

_SET_COLOURS = ("#2166ac", "#a6cee3", ZERO, "#fdbf8f", "#b2182b")
_WALL_WIDTH, _UNOBSERVED, _CONTOUR = 8, "0.88", "#00c040"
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
    component: int | None = None,
    plane: str | tuple[str, float] | None = None,
    contours: Sequence[float] = (),
) -> Axes:
    """Draw a P1 or DG0 field on Ω at time t. A DG0 field is grey where it is exactly zero.

    For d = 1 it is drawn on the whole (x, t) plane, and `t`, if given, is marked by a line.
    The default `limits` of the colours hold at all times. A wall control is drawn on its wall. Of a
    vector field it shows one `component`. A P1 field gets a line at each of the `contours`.

    For d = 3 it shows a `plane`: "x1", "x2" or "x3", or one with its position, as ("x3", 0.5). By
    default that passes through the largest control at time t, or the largest value of a field that
    belongs to no Solution.
    """
    guide, field = guide_of(field), scalar_field(field, component)
    chosen = chosen_plane(domain_of(field), plane, guide, t)
    with together(domain_of(field).comm) as same:
        if (given := arguments.sequence(contours)) is None:
            raise InputError(f"contours={contours!r}: expected a list of numbers")
        same["contours"] = levels = sorted({arguments.real("contours", k) for k in given})
        if levels and is_cellwise(field):
            raise InputError("contours: a field that is constant on each piece has none")
    ax = masked_cut(field, None, t, ax, title, limits, cmap, colorbar, chosen)
    if levels:
        draw_contours(field, levels, t, ax, chosen)
    return ax


def draw_contours(
    field: fd.Function, levels: Sequence[float], t: float | None, ax: Axes, plane: Plane | None
) -> None:
    """Add the lines on which a P1 field has these rising values to a `cut`."""
    patch, _ = view(domain_of(field), [field], t, plane)
    cells = patch.cells[np.isfinite(patch.values[0])[patch.cells].all(axis=1)]
    if len(cells):
        style: dict[str, Any] = {"colors": _CONTOUR, "linewidths": 1.3, "linestyles": "solid"}
        limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
        ax.tricontour(*patch.points.T, cells, patch.values[0], levels=levels, **style)
        ax.set(**limits)


def masked_cut(
    field: fd.Function,
    mask: fd.Function | None,
    t: float | None,
    ax: Axes | None,
    title: str | None = None,
    limits: tuple[float, float] | None = None,
    cmap: str | Colormap | None = None,
    colorbar: bool = True,
    plane: Plane | None = None,
) -> Axes:
    """Draw a `cut` on the cells where the mask is not zero."""
    domain = domain_of(field)
    patch, t = view(domain, [field] if mask is None else [field, mask], t, plane)
    default, patches = common_limits(field), (*_along_the_wall(domain, field, t, plane), patch)
    with together(domain.comm):
        scale, ax = colour_scale(default if limits is None else limits, cmap), checked_axes(ax)
        if not is_facetwise(field):
            ax.patch.set(hatch="////", edgecolor=ZERO)  # Or a hole would look like zero.
        if is_cellwise(field):
            for own in patches:
                _flat(ax, own, own.values[0], scale)
        elif mask is None:
            _smooth(ax, patch, scale)
        else:
            _cover_hatching(ax, patch.points[patch.cells], _UNOBSERVED)
            _smooth(ax, replace(patch, cells=patch.cells[patch.values[1] != 0]), scale)
        if colorbar:
            whole_numbers(ax.figure.colorbar(scale, ax=ax).ax.yaxis)
        return finish(ax, domain, t, title, field.name(), plane)


def active_sets(
    solution: Solution,
    t: float | None = None,
    ax: Axes | None = None,
    *,
    title: str | None = None,
    legend: bool = True,
    component: int | None = None,
    plane: str | tuple[str, float] | None = None,
) -> Axes:
    """Draw where the control is at a bound, zero, or between. `t` and `plane` are as for `cut`.

    For Actuators it is a row for each, at all times. `component` is one that is controlled.
    """
    check_solution(solution)
    domain, stored = domain_of(solution.control), solution._sets
    scale = ScalarMappable(Normalize(-2.5, 2.5), ListedColormap(_SET_COLOURS))
    if (plan := solution._schedule) is None:
        field = solution.control if stored is None else stored
        chosen = chosen_plane(domain, plane, solution.control, t)
        field = scalar_field(field, control_entry(solution, component))
        patch, t = view(domain, [field], t, chosen)
        patches = *_along_the_wall(domain, field, t, chosen), patch
    with together(domain.comm):
        ax = checked_axes(ax)
        if legend:
            swatches = [Swatch(color=colour) for colour in _SET_COLOURS]
            place = 1.04 if is_facetwise(solution.control) else 1, 0.5
            ax.legend(swatches[::-1], SET_NAMES[::-1], loc="center left", bbox_to_anchor=place)
        if plan is not None:
            rows(ax, plan.times, of_component(solution, plan.sets, component) - ZERO_SET, scale)
            set_title(ax, title, "active sets")
            return ax
        for own in patches:
            numbers: NDArray[Any] = own.values[0]
            if stored is None:
                numbers = set_numbers(numbers, solution.parameters["bounds"])
            _flat(ax, own, numbers.astype(float) - ZERO_SET, scale)
        return finish(ax, domain, t, title, "active sets", chosen)


def view(
    domain: Domain, fields: Sequence[fd.Function], t: float | None, plane: Plane | None
) -> tuple[Patch, float | None]:
    """Return the triangles of a picture, which are a cut or for d = 1 all of Q, and its time."""
    with together(domain.comm) as same:
        same["t"] = t = None if t is None else arguments.real("t", t)
    if domain.dimension == 1:
        return planes.whole(domain, fields), None if t is None else planes.checked_time(domain, t)
    if t is None:
        raise InputError(f"t: a picture for d = {domain.dimension} needs the time of its cut")
    return planes.cut(domain, fields, t, plane), t


def _along_the_wall(
    domain: Domain, field: fd.Function, t: float | None, plane: Plane | None
) -> list[Patch]:
    """Return the facets that lie in the plane, of a field on the wall."""
    if plane is None or not is_facetwise(field):
        return []
    return [planes.cut(domain, [field], t, plane, True)]


def finish(
    ax: Axes, domain: Domain, t: float | None, title: str | None, name: str, plane: Plane | None
) -> Axes:
    """Frame and name the picture of a `view`."""
    if domain.dimension == 1 and t is not None:
        ax.axhline(t, color="black", linewidth=0.8, linestyle="--")
    frame(ax, domain, plane)
    set_title(ax, title, named(name, t, plane))
    return ax


def _flat(ax: Axes, patch: Patch, values: Array, scale: ScalarMappable) -> None:
    shown = np.isfinite(values)
    shapes: Any = patch.points[patch.cells[shown]]
    colours: dict[str, Any] = {"cmap": scale.cmap.with_extremes(bad=ZERO), "norm": scale.norm}
    colours |= {"array": np.ma.masked_equal(values[shown], 0), "antialiased": False}  # No seams.
    if patch.cells.shape[1] == 2:  # A wall mostly lies on the frame, which must not hide it.
        wall = LineCollection(shapes, linewidths=_WALL_WIDTH, zorder=3, clip_on=False, **colours)
        ax.add_collection(wall, autolim=False).set_in_layout(False)
        ax.tick_params(pad=_WALL_WIDTH / 2 + 2)
    else:
        cells = PolyCollection(shapes, edgecolors="none", rasterized=True, **colours)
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


def _cover_hatching(ax: Axes, triangles: Array, colour: str = "white") -> None:
    """Paint the triangles as one shape. Small shaded ones let the background through."""
    is_clockwise = np.linalg.det(triangles[:, 1:] - triangles[:, :1]) < 0
    oriented = np.where(is_clockwise[:, None, None], triangles[:, ::-1], triangles)
    shape = Path.make_compound_path_from_polys(oriented)
    ax.add_artist(PathPatch(shape, facecolor=colour, linewidth=0, zorder=0, rasterized=True))
