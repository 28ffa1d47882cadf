"""The values of a field along a straight line through Q."""

import firedrake as fd
import numpy as np

from .. import arguments
from ..errors import InputError
from ..mesh.arrays.simplices import Array
from ..mesh.domain import Domain
from ..mesh.functions import is_facetwise
from ..ranks import together
from .fields import at_corners, domain_of
from .planes import checked_time

_TOUCH = 1e-11


def along_line(function: fd.Function, start: Array, end: Array) -> tuple[Array, Array]:
    """Return the corners of the field's graph: shares of the way from `start`, and values.

    A jump has two corners at one share, and NaN stands for a stretch outside Q. Where the line runs
    between cells, DG0 takes the value of the one whose centre is latest.
    """
    domain = domain_of(function)
    start, end = np.asarray(start), np.asarray(end)
    if np.array_equal(start, end):
        raise InputError("start and end of the line are the same point")
    pieces = np.concatenate(domain.comm.allgather(_pieces(domain, function, start, end)))
    if not len(pieces):
        raise InputError(f"the line from {start.tolist()} to {end.tolist()} misses the mesh")
    pieces = pieces[np.lexsort(pieces[:, 4:].T)]
    breaks = np.sort(np.append(pieces[:, :2], [0, 1]))
    breaks = breaks[np.diff(breaks, prepend=-1) > 10 * _TOUCH]
    breaks[-1] = 1
    shares = np.column_stack([breaks[:-1], breaks[1:]])
    values, middles = np.full(shares.shape, np.nan), shares.mean(axis=1)
    for enter, leave, offset, slope, *_ in pieces:
        covered = slice(*np.searchsorted(middles, [enter, leave]))
        values[covered] = offset + slope * shares[covered]
    return shares.ravel(), values.ravel()


def checked_point(domain: Domain, name: str, point: object) -> Array:
    """Return a user's point (x, t), at a time of Q."""
    with together(domain.comm) as same:
        numbers = arguments.sequence(point)
        if numbers is None or len(numbers) != domain.dimension + 1:
            raise InputError(
                f"{name}={point!r}: expected {domain.dimension + 1} numbers, time last"
            )
        same[name] = [arguments.real(name, c) for c in numbers[:-1]]
    return np.array([*same[name], checked_time(domain, numbers[-1])])


def _pieces(domain: Domain, function: fd.Function, start: Array, end: Array) -> Array:
    """Return for each cell on the line: entry, exit, the field's offset and slope, its centre."""
    points, corners = domain.geometry()
    points, direction = (points - start) / domain.lengths, (end - start) / domain.lengths
    cells = np.arange(len(corners))
    for normal in np.linalg.svd(direction[None])[2][1:]:
        heights = points @ normal
        for is_off in (heights > _TOUCH, heights < -_TOUCH):
            cells = cells[~np.all([is_off[corner[cells]] for corner in corners.T], axis=0)]
    # The barycentric coordinates are offsets + slopes × the share of the way.
    vertices = points[corners[cells]]
    inverse = np.linalg.inv(np.insert(vertices, 0, 1, axis=2))
    offsets, slopes = inverse[:, 0], direction @ inverse[:, 1:]
    is_parallel = np.abs(slopes) <= _TOUCH * np.abs(slopes).max(axis=1, keepdims=True)
    crossings = -offsets / np.where(is_parallel, 1, slopes)
    enter = np.max(crossings, axis=1, initial=0, where=~is_parallel & (slopes > 0))
    leave = np.min(crossings, axis=1, initial=1, where=~is_parallel & (slopes < 0))
    is_hit = (leave > enter + _TOUCH) & ~np.any(is_parallel & (offsets < -1e-8), axis=1)
    values = at_corners(function, cells)
    if is_facetwise(function):  # The line runs along the facet opposite a corner with no weight.
        values = np.where(is_parallel & (np.abs(offsets) <= 1e-8), values, 0)
        values = np.take_along_axis(values, np.abs(values).argmax(axis=1)[:, None], axis=1)
    if values.shape[1] == 1:
        line = [values[:, 0], np.zeros(len(cells))]
    else:
        line = [np.sum(values * weights, axis=1) for weights in (offsets, slopes)]
    latest = [vertices.mean(axis=1).round(12), is_facetwise(function) & (line[0] != 0)]
    return np.column_stack([enter, leave, *line, *latest])[is_hit]
