"""Carry a Function that is constant on each facet from the wall of one mesh to that of another."""

import firedrake as fd
import numpy as np
from scipy.spatial import KDTree

from .domain import Domain
from .simplices import Array

_CANDIDATES = 8, 64, 512
# Two polygons of one curved wall differ, so a point may lie this share of a facet beside it.
_OVERHANG = 0.3


def on_wall_at(function: fd.Function, points: Array) -> Array:
    """Return the value of the wall's facet that holds each point, or NaN if none does."""
    source = Domain.of(function.function_space().mesh())
    is_wall = source.surface("wall")
    own = function.dat.data_ro[source.on_surface(function, opposite=True)[is_wall]]
    corners, values = (
        np.concatenate(source.comm.allgather(k)) for k in (source.surface_corners()[is_wall], own)
    )
    corners, points = corners / source.lengths, points / source.lengths
    tree, found = KDTree(corners.mean(axis=1)), np.full((len(points), *values.shape[1:]), np.nan)
    open_rows = np.arange(len(points))
    for count in _CANDIDATES:
        near = tree.query(points[open_rows], range(1, min(count, len(corners)) + 1))[1]
        outside, beside = _misses(corners[near], points[open_rows, None])
        each, best = np.arange(len(near)), np.argmin(outside + beside, axis=1)
        is_hit = (outside + beside)[each, best] <= _OVERHANG
        found[open_rows[is_hit]] = values[near[each, best][is_hit]]
        open_rows = open_rows[
            ~is_hit | ((outside + beside)[each, best] > 1e-8) & (beside[each, best] < 1e-8)
        ]
    return found


def _misses(corners: Array, points: Array) -> tuple[Array, Array]:
    """Return how far a point lies outside a facet within its plane, and off that, in its sizes."""
    edges, offsets = corners[..., 1:, :] - corners[..., :1, :], points - corners[..., 0, :]
    shares = np.linalg.solve(edges @ edges.swapaxes(-1, -2), edges @ offsets[..., None])[..., 0]
    off = np.linalg.norm(offsets - np.sum(shares[..., None] * edges, axis=-2), axis=-1)
    least = np.minimum(shares.min(axis=-1), 1 - shares.sum(axis=-1))
    return np.maximum(-least, 0), off / np.linalg.norm(edges, axis=-1).max(axis=-1)
