"""The cut of a mesh at one time and by a plane, the whole plane for d = 1, and the surface of Q."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, wraps
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np

from .. import arguments
from ..backend.numbering import surface_facets
from ..errors import InputError
from ..mesh.arrays.simplices import Array, Indices
from ..mesh.domain import Domain
from ..mesh.functions import components_of, is_facetwise
from ..ranks import together
from .fields import Patch, at_corners, straddling

_ALONG = 1e-6  # Of Ω. A wall that is flat in single precision is this near to its plane.


class Plane(NamedTuple):
    """The points of a body that have this `position` along an `axis`."""

    axis: int
    position: float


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
def cut(
    domain: Domain,
    functions: Sequence[fd.Function],
    t: object,
    plane: Plane | None = None,
    is_along: bool = False,
) -> Patch:
    """Return Ω at time t, or its part in a plane. On a face, DG0 takes the later cell's value.

    For fields on the wall it is the wall at that time: where it crosses the plane, or else where it
    `is_along` that.
    """
    time, (points, corners, values_in) = checked_time(domain, t), simplices_of(domain, functions)
    moment = Plane(domain.dimension, time)
    cells = straddling(_heights(domain, points, moment) > 0, corners)
    places, values = points[corners[cells]], [values_in(f, cells) for f in functions]
    for each in filter(None, (moment, plane)):
        heights = _heights(domain, places, each)
        if is_along and each is plane:
            rows = np.flatnonzero(np.abs(heights).max(axis=1) <= _ALONG * domain.lengths[each.axis])
            places, values = places[rows], [k[rows] for k in values]
        else:
            rows, places, values = _section(places, heights, values)
        places, cells = np.delete(places, each.axis, axis=2), cells[rows]
    return Patch.joined(domain, places, cells, values)


def _heights(domain: Domain, points: Array, plane: Plane) -> Array:
    """Return how far points lie beyond a plane, or for one at Q's end before it."""
    first, last = domain.lower[plane.axis], domain.upper[plane.axis]
    along, round_off = points[..., plane.axis].copy(), 4 * np.spacing(max(abs(first), abs(last)))
    for end in (first, last):
        along[np.abs(along - end) < domain.slack * (last - first) / domain.lengths[-1]] = end
    position = np.clip(plane.position, first, last)
    heights = position - along if last - position <= round_off else along - position
    heights[np.abs(heights) <= round_off] = 0
    return np.asarray(heights)


def _section(places: Array, heights: Array, values: list[Array]) -> tuple[Any, Array, list[Array]]:
    """Cut simplices where their heights are zero. Return each piece's row, corners and values."""
    corners, before = heights.shape[1], np.count_nonzero(heights <= 0, axis=1)
    # Ordering the corners by position makes the pieces the same on any number of ranks.
    order, found, ends = np.lexsort([*places.transpose(2, 0, 1), heights > 0]), [], []
    for count in range(1, corners):
        for piece in _staircases(corners, count):
            found.append(np.flatnonzero(before == count))
            ends.append(order[found[-1]][:, piece])
    rows, (near, far) = np.concatenate(found)[:, None], np.concatenate(ends).transpose(2, 0, 1)
    # A corner that lies in the plane may count only once.
    is_flat = np.any((np.diff(near) == 0) & (heights[rows, near[:, 1:]] == 0), axis=1)
    rows, near, far = rows[~is_flat], near[~is_flat], far[~is_flat]
    share = heights[rows, near] / (heights[rows, near] - heights[rows, far])

    def on_plane(own: Array) -> Array:
        return np.asarray(own[rows, near] + share * (own[rows, far] - own[rows, near]))

    places = np.stack([on_plane(axis) for axis in places.transpose(2, 0, 1)], axis=-1)
    return rows[:, 0], places, [on_plane(v) if v.shape[1] > 1 else v[rows[:, 0]] for v in values]


@cache
def _staircases(corners: int, before: int) -> list[list[tuple[int, int]]]:
    """Return the simplices of a cut, if so many of a cell's corners come before the plane.

    Each of their corners lies on an edge from one of those to one of the others. From each edge to
    the next, one of its ends moves on.
    """
    pieces = []
    for turns in itertools.combinations(range(corners - 2), before - 1):
        firsts = np.cumsum([0, *(k in turns for k in range(corners - 2))]).tolist()
        pieces.append([(i, before + k - i) for k, i in enumerate(firsts)])
    return pieces


@_for_vectors
def whole(domain: Domain, functions: Sequence[fd.Function]) -> Patch:
    """Return all cells of Q, or for fields on the wall all facets of that."""
    points, corners, values_in = simplices_of(domain, functions)
    cells = np.arange(len(corners))
    return Patch.joined(domain, points[corners], cells, [values_in(f, cells) for f in functions])


def simplices_of(domain: Domain, functions: Sequence[fd.Function]) -> tuple[Array, Indices, Any]:
    """Return points, the corners of the simplices that the fields live on, and `at_corners`."""
    if not any(map(is_facetwise, functions)):
        return *domain.geometry(), at_corners
    points, corners, nodes = domain.wall_facets()
    return points, corners, lambda f, facets: f.dat.data_ro[nodes[facets], None]


def cut_of_the_wall(domain: Domain, t: float) -> Patch:
    """Return ∂Ω at time t."""
    return cut(domain, [fd.Function(domain.trace)], t)


def surface(domain: Domain) -> Patch:
    """Return the exterior facets of Q."""
    (points, corners), (_, cells, has_corner) = (
        domain.geometry(halo=True),
        surface_facets(domain.mesh),
    )
    nodes = corners[cells][has_corner].reshape(len(cells), corners.shape[1] - 1)
    return Patch.joined(domain, points[nodes], cells, [])
