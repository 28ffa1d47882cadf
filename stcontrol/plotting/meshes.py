"""The mesh on a cut in time, and on the surface of Q."""

import firedrake as fd
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from ..mesh.domain import Domain
from ..ranks import together
from ..results import planes
from ..results.fields import domain_of
from ..results.solution import Solution
from ..results.through_body import chosen_plane
from .axes import checked_axes, set_title
from .fields import finish, view


def mesh_cut(
    mesh: fd.MeshGeometry | Solution,
    t: float | None = None,
    ax: Axes | None = None,
    *,
    title: str | None = None,
    plane: str | tuple[str, float] | None = None,
) -> Axes:
    """Draw the outlines of the cells at time t and in a `plane`, or for d = 1 the whole mesh."""
    domain = _domain(mesh)
    chosen = chosen_plane(domain, plane, mesh.control if isinstance(mesh, Solution) else None, t)
    patch, t = view(domain, [], t, chosen)
    edges = np.sort(patch.cells[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2), axis=1)
    # An edge that one cell has twice is the diagonal of a cut with four corners.
    rows, counts = np.unique(
        np.column_stack([edges, np.repeat(patch.parents, 3)]), axis=0, return_counts=True
    )
    segments = patch.points[np.unique(rows[counts == 1, :2], axis=0)]
    lines = LineCollection(
        list(segments), colors="black", linewidths=_width(len(segments)), rasterized=True
    )
    with together(domain.comm):
        ax = checked_axes(ax)
        ax.add_collection(lines, autolim=False)
        return finish(ax, domain, t, title, "mesh", chosen)


def mesh_surface(
    mesh: fd.MeshGeometry | Solution, ax: Axes | None = None, *, title: str | None = None
) -> Axes:
    """Draw the surface of Q on 3-D axes, with time upwards.

    For d = 1 this is `mesh_cut`, and for d = 3 the surface of Ω at the first time.
    """
    domain = _domain(mesh)
    if domain.dimension == 1:
        return mesh_cut(mesh, None, ax, title=title)
    is_body = domain.dimension == 3
    patch = planes.cut_of_the_wall(domain, domain.lower[-1]) if is_body else planes.surface(domain)
    with together(domain.comm):
        ax = checked_axes(ax, projection="3d")
    corners = patch.points[patch.cells]
    normals = np.cross(*((corners[:, i] - corners[:, 0]) / domain.lengths[:3] for i in (1, 2)))
    shades = (normals**2 @ [0.75, 0.87, 1]) / np.sum(normals**2, axis=1)
    style = {"edgecolors": "black", "linewidths": _width(len(corners)), "rasterized": True}
    ax.add_collection(Poly3DCollection(corners, facecolors=np.outer(shades, [1, 1, 1]), **style))
    limits = {f"{k}lim": (domain.lower[i], domain.upper[i]) for i, k in enumerate("xyz")}
    ax.set(xlabel="$x_1$", ylabel="$x_2$", zlabel="$x_3$" if is_body else "$t$", **limits)
    *sides, _ = domain.lengths
    ax.set(box_aspect=(*np.maximum(sides, max(sides) / 10), max(sides))[:3])
    set_title(ax, title, "mesh")
    return ax


def _domain(mesh: fd.MeshGeometry | Solution) -> Domain:
    return domain_of(mesh.state) if isinstance(mesh, Solution) else Domain.of(mesh)


def _width(lines: int) -> float:
    return float(np.clip(30 / np.sqrt(lines + 1), 0.08, 0.6))
