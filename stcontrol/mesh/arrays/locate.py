"""Find the simplices that hold some points, in any dimension. They may also be a wall's facets."""

from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from scipy.spatial import KDTree

from .simplices import Array, Simplices

_AT_ONCE = 2**18
_INSIDE = 1e-9
# The first few candidates hold nearly every point. Flat cells need many more for the rest.
_CANDIDATES = 15, 1023


class Located(NamedTuple):
    """For each point its simplex, the `weights` of the corners, and how far `outside` it lies.

    That distance is in sizes of the simplex. One that holds no point is the one it is nearest to.
    """

    simplices: Any
    weights: Array
    outside: Array


def located(mesh: Simplices, points: Array, most: int) -> Located:
    """Return the cells of a mesh, among the `most` whose centres are nearest."""
    units = mesh.mean_extents()
    return _Search((mesh.points / units)[mesh.cells])(points / units, most)


def located_among_ranks(corners: Array, labels: Any, points: Array, comm: MPI.Comm) -> Located:
    """Return the `labels` of simplices that any rank may hold. Each rank has its own points.

    A point goes only to the ranks whose simplices come near it.
    """
    sizes = comm.allreduce(np.append(np.ptp(corners, axis=1).sum(axis=0), len(corners)))
    units = np.where(sizes[:-1] > 1e-9 * sizes[:-1].max(), sizes[:-1] / sizes[-1], 1)
    corners, points = corners / units, points / units
    search = _Search(corners)
    margins = np.ptp(corners, axis=1, keepdims=True).max(axis=2, keepdims=True)
    lower = (corners - margins).min(axis=(0, 1), initial=np.inf)
    upper = (corners + margins).max(axis=(0, 1), initial=-np.inf)
    boxes = comm.allgather((lower, upper))
    best = _nowhere(len(points), corners.shape[1], labels)
    for most in _CANDIDATES:
        is_lost = best.outside > _INSIDE
        sent = [
            np.flatnonzero(is_lost & np.all((a <= points) & (points <= b), 1)) for a, b in boxes
        ]
        answers = (search(asked, most) for asked in comm.alltoall([points[k] for k in sent]))
        returned = comm.alltoall([k._replace(simplices=labels[k.simplices]) for k in answers])
        for rows, found in zip(sent, returned, strict=True):
            _improve(best, rows, found)
    return best


class _Search:
    """Simplices, given by their corners, with a tree of their centres."""

    def __init__(self, corners: Array) -> None:
        self._corners = corners
        self._tree = KDTree(corners.mean(axis=1), balanced_tree=False)
        edges = corners[:, 1:] - corners[:, :1]
        self._is_full = edges.shape[1] == edges.shape[2]
        self._inverses = np.linalg.inv(edges) if self._is_full else np.linalg.pinv(edges)

    def __call__(self, points: Array, most: int) -> Located:
        most = min(most, len(self._corners))
        best = _nowhere(len(points), self._corners.shape[1], np.empty(0, dtype=int))
        lost = np.arange(len(points))
        tried = 0
        while len(lost) and tried < most:
            ranks = range(tried + 1, min(4 * tried + 3, most) + 1)
            for rows in np.array_split(
                lost, min(len(lost), 1 + len(lost) * len(ranks) // _AT_ONCE)
            ):
                _improve(best, rows, self._among(points[rows], ranks))
            lost = lost[best.outside[lost] > _INSIDE]
            tried = ranks[-1]
        return best

    def _among(self, points: Array, ranks: range) -> Located:
        """Return for each point the best of the simplices whose centres come at these ranks."""
        near = self._tree.query(points, ranks)[1]
        offsets = points[:, None] - self._corners[near, 0]
        weights = np.einsum("pka,pkab->bpk", offsets, self._inverses[near])
        weights = np.concatenate([1 - weights.sum(axis=0, keepdims=True), weights])
        outside = -weights.min(axis=0)
        if not self._is_full:
            corners = self._corners[near]
            beside = points[:, None] - np.einsum("bpk,pkba->pka", weights, corners)
            outside = np.maximum(outside, 0)
            outside += np.linalg.norm(beside, axis=2) / np.ptp(corners, axis=2).max(axis=2)
        each, chosen = np.arange(len(points)), outside.argmin(axis=1)
        return Located(near[each, chosen], weights[:, each, chosen].T, outside[each, chosen])


def _nowhere(count: int, corners: int, labels: Any) -> Located:
    simplices = np.zeros((count, *labels.shape[1:]), dtype=labels.dtype)
    return Located(simplices, np.zeros((count, corners)), np.full(count, np.inf))


def _improve(best: Located, rows: Any, found: Located) -> None:
    is_better = found.outside < best.outside[rows]
    for old, new in zip(best, found, strict=True):
        old[rows[is_better]] = new[is_better]
