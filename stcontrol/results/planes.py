"""The cut of a mesh at one time, the whole plane for d = 1, and the surface of Q."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import wraps
from typing import Any

import firedrake as fd
import numpy as np

from .. import arguments
from ..backend.numbering import surface_facets
from ..errors import InputError
from ..mesh.arrays.simplices import Array, Indices
from ..mesh.domain import Domain
from ..mesh.functions import components_of, is_facetwise
from ..ranks import together
from .fields import Patch, at_corners, is_cellwise, straddling

# The simplices of a cut, by the corners of a cell and how many of them come before the plane. Each
# of their corners lies on an edge from one of those to one of the others.
_PIECES = {
    (2, 1): [[(0, 1)]],
    (3, 1): [[(0, 1), (0, 2)]],
    (3, 2): [[(0, 2), (1, 2)]],
    (4, 1): [[(0, 1), (0, 2), (0, 3)]],
    (4, 2): [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 2), (1, 3)]],
    (4, 3): [[(0, 3), (1, 3), (2, 3)]],
}


def _for_vectors(section: Callable[..., Patch]) -> Callable[..., Patch]:
    """Let a section of scalar fields take vector ones, whose values get a second axis."""

    @wraps(section)
    def extended(domain: Domain, functions: Sequence[fd.Function], *more: object) -> Patch:
        groups = list(map(components_of, functions))
        patch = section(domain, [scalar for group in groups for scalar in group], *more)
        columns = iter(patch.values)
        values = [np.column_stack([next(columns) for _ in group]) for group in groups]
        return replace(patch, values=[k if k.shape[1] > 1 else k[:, 0] for k in values])

    return extended


def checked_time(domain: Domain, t: object) -> float:
    """Return `t` as a time of Q. Round-off beyond an end counts as that end."""
    with together(domain.comm) as same:
        same["t"] = time = arguments.real("t", t)
    first, last = domain.lower[-1], domain.upper[-1]
    if not first - domain.leeway <= time <= last + domain.leeway:
        raise InputError(
            f"t={time:.12g}: lies outside the times of the mesh, {first:.12g} to {last:.12g}"
        )
    return float(np.clip(time, first, last))


def checked_times(domain: Domain, times: object) -> list[float]:
    """Return a list of times of Q, which may not be empty."""
    with together(domain.comm) as same:
        if not (given := arguments.sequence(times)):
            raise InputError(f"times={times!r}: expected a list of times that is not empty")
        same["times"] = [arguments.real("t", t) for t in given]
    return [checked_time(domain, t) for t in given]


@_for_vectors
def cut(domain: Domain, functions: Sequence[fd.Function], t: object) -> Patch:
    """Return Ω at time t. On a face between cells, DG0 takes the later cell's value.

    For fields on the wall it is the wall at that time.
    """
    time, (points, corners, values_in) = checked_time(domain, t), _simplices(domain, functions)
    first, last, times = domain.lower[-1], domain.upper[-1], points[:, -1].copy()
    for end in (first, last):
        times[np.abs(times - end) < domain.slack] = end
    round_off = 4 * np.spacing(max(abs(first), abs(last)))
    heights = time - times if last - time <= round_off else times - time
    heights[np.abs(heights) <= round_off] = 0
    cells = straddling(heights > 0, corners)

    # Ordering the corners by position makes the pieces the same on any number of ranks.
    nodes = corners[cells]
    order = np.lexsort([*points[nodes].transpose(2, 0, 1), heights[nodes] > 0])
    before = np.count_nonzero(heights[nodes] <= 0, axis=1)
    rows, ends = [], []
    for count in range(1, corners.shape[1]):
        for piece in _PIECES[corners.shape[1], count]:
            rows.append(np.flatnonzero(before == count))
            ends.append(order[rows[-1]][:, piece])
    parents, (near, far) = cells[np.concatenate(rows)], np.concatenate(ends).transpose(2, 0, 1)
    each = np.arange(len(parents))[:, None]
    low, high = (heights[corners[parents]][each, end] for end in (near, far))
    share = low / (low - high)

    def on_plane(values: Array) -> Array:
        return np.asarray(values[each, near] + share * (values[each, far] - values[each, near]))

    places = np.stack([on_plane(axis[corners[parents]]) for axis in points.T[:-1]], axis=-1)
    values = [values_in(f, parents) for f in functions]
    values = [v if is_cellwise(f) else on_plane(v) for f, v in zip(functions, values, strict=True)]
    return Patch.joined(domain, places, parents, values)


@_for_vectors
def whole(domain: Domain, functions: Sequence[fd.Function]) -> Patch:
    """Return all cells of Q, or for fields on the wall all facets of that."""
    points, corners, values_in = _simplices(domain, functions)
    cells = np.arange(len(corners))
    return Patch.joined(domain, points[corners], cells, [values_in(f, cells) for f in functions])


def _simplices(domain: Domain, functions: Sequence[fd.Function]) -> tuple[Array, Indices, Any]:
    """Return points, the corners of the simplices that the fields live on, and `at_corners`."""
    if not any(map(is_facetwise, functions)):
        return *domain.geometry(), at_corners
    is_wall = domain.surface("wall")
    corners, nodes = (
        domain.surface_corners()[is_wall],
        domain.on_surface(domain.trace, opposite=True),
    )
    numbers = np.arange(corners[..., 0].size).reshape(corners.shape[:2])
    points = corners.reshape(-1, corners.shape[-1])
    return points, numbers, lambda f, facets: f.dat.data_ro[nodes[is_wall][facets], None]


def surface(domain: Domain) -> Patch:
    """Return the exterior facets of Q."""
    (points, corners), (_, cells, has_corner) = (
        domain.geometry(halo=True),
        surface_facets(domain.mesh),
    )
    nodes = corners[cells][has_corner].reshape(len(cells), corners.shape[1] - 1)
    return Patch.joined(domain, points[nodes], cells, [])
