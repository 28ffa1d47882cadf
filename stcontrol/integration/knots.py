"""The planes at which measured data bend so much that P1 on the mesh would miss them."""

import firedrake as fd
import numpy as np
import ufl

from ..backend.numbering import cell_nodes
from ..mesh.arrays.simplices import Array
from ..mesh.domain import Domain

# Samples are smooth if P1 misses them by less than this share of their range. Else they get knots
# between which a line misses them by the second.
_SMOOTH, _BETWEEN_KNOTS = 0.02, 0.002


def knots_of_a_grid(values: Array, axes: tuple[Array, ...], domain: Domain) -> list[Array]:
    """Return those on each axis of an array of samples."""
    found, size = [], np.ptp(values) or 1.0
    for axis, (ticks, step) in enumerate(zip(axes, longest_steps(domain), strict=False)):
        order = np.argsort(ticks)
        ticks, lines = ticks[order], np.moveaxis(values, axis, 0).reshape(len(ticks), -1)[order]
        slopes = np.diff(lines / size, axis=0) / np.diff(ticks)[:, None]
        # A chord of one step misses a kink by at most a quarter of the step times that kink.
        misses = np.abs(np.diff(slopes, axis=0)).max(axis=1, initial=0) * step / 4
        sums, inner = np.append(0, np.cumsum(misses)), ticks[1:-1]
        within_a_step = sums[np.searchsorted(inner, inner + step * (1 - 1e-6))] - sums[:-1]
        is_kept = np.diff(sums // _BETWEEN_KNOTS) > 0
        found.append(inner[is_kept & (within_a_step.max(initial=0) > 2 * _SMOOTH)])
    return found


def knots_of_a_function(function: fd.Function, domain: Domain) -> list[Array]:
    """Return the coordinates of the cells in which it would cross its range within one of ours."""
    mesh = function.function_space().mesh()
    points = mesh.coordinates.dat.data_ro_with_halos
    points, corners = (
        points.reshape(len(points), -1 if len(points) else 1),
        cell_nodes(mesh.coordinates, with_halo=True),
    )
    values = function.dat.data_ro_with_halos[cell_nodes(function, with_halo=True)]
    low, high = (k(values, axis=tuple(range(1, values.ndim))) for k in (np.min, np.max))
    ends = np.array(mesh.comm.allgather([low.min(initial=np.inf), high.max(initial=-np.inf)]))
    if function.ufl_element() not in ufl.H1:  # A jump shows beside the neighbours alone.
        least, most = np.full(len(points), np.inf), np.full(len(points), -np.inf)
        np.minimum.at(least, corners, low[:, None])
        np.maximum.at(most, corners, high[:, None])
        low, high = least[corners].min(axis=1), most[corners].max(axis=1)
    steps = longest_steps(domain)[: points.shape[1]]
    shares = (np.ptp(points[corners], axis=1) / steps).min(axis=1)
    is_steep = high - low > shares * (ends[:, 1].max() - ends[:, 0].min()) / 2
    own = [np.unique(k) for k in points[corners[is_steep].ravel()].T]
    return [np.unique(np.concatenate(k)) for k in zip(*mesh.comm.allgather(own), strict=True)]


def longest_steps(domain: Domain) -> Array:
    """Return for each axis a length that no cell exceeds."""
    return np.array([domain.longest_space_step()] * domain.dimension + [domain.longest_time_step()])
