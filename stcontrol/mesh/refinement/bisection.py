"""Local refinement, by bisecting simplices across their longest edge.

A facet is then always cut across its own longest edge, whichever cell cuts it. So the mesh
conforms once no cell has an edge that was cut, and marked facets can follow by the same rule.
That holds for any measure of length which depends on the edge alone.
"""

import itertools
from dataclasses import replace

import numpy as np
import scipy.sparse

from ..arrays.simplices import Array, Indices, Simplices, distinct, places

# Lengths are measured after this slight shear, so that round-off never picks among equal edges.
_SHEAR = np.eye(4) + 1e-6 * np.sqrt(
    [[2, 3, 5, 29], [7, 11, 13, 31], [17, 19, 23, 37], [41, 43, 47, 53]]
)


def refine(
    mesh: Simplices, bisections: Indices, units: Array, metrics: Array | None = None
) -> tuple[Simplices, scipy.sparse.csr_array]:
    """Bisect each cell so many times, and more until the mesh conforms.

    Lengths are taken in the `units` of each axis. `metrics` has a symmetric positive matrix for
    each vertex, and an edge e then has the squared length eᵀMe with the sum M of those at its ends.
    Also returns the matrix that carries a P1 function to the new mesh.
    """
    if metrics is None:
        metrics = np.broadcast_to(np.eye(len(units)), (len(mesh.points), len(units), len(units)))
    return _bisected(mesh, _Cuts(mesh.points, units, metrics), bisections)[:2]


def refine_to(
    mesh: Simplices, metrics: Array, longest: float
) -> tuple[Simplices, scipy.sparse.csr_array, Indices]:
    """Bisect until no edge is longer than this, in the mean of the `metrics` at its ends.

    Also returns that matrix, and the cell that each new one lies in.
    """
    cuts = _Cuts(mesh.points, np.ones(metrics.shape[1]), metrics / (2 * longest**2))
    return _bisected(mesh, cuts, cuts.are_long(mesh.cells), until_short=True)


def _bisected(
    mesh: Simplices, cuts: "_Cuts", bisections: Indices, *, until_short: bool = False
) -> tuple[Simplices, scipy.sparse.csr_array, Indices]:
    cells, parents = mesh.cells.copy(), np.arange(len(mesh.cells), dtype=mesh.cells.dtype)
    owed: Indices = bisections.astype(np.int8)
    chosen = np.flatnonzero(owed)
    while len(chosen):
        cells[chosen], twins, ends = cuts.bisect(cells[chosen])
        owed[chosen] = np.maximum(owed[chosen] - 1, 0)
        is_child = np.zeros(len(cells) + len(chosen), dtype=bool)
        is_child[chosen] = is_child[len(cells) :] = True
        cells = np.concatenate([cells, twins])
        parents, owed = (np.concatenate([array, array[chosen]]) for array in (parents, owed))
        if until_short:  # All cells around an edge that was cut are long, and so they conform.
            chosen = np.flatnonzero(is_child)
            chosen = chosen[cuts.are_long(cells[chosen])]
            continue
        is_end = np.zeros(len(cuts.points), dtype=np.int8)
        is_end[ends] = 1
        suspects = np.flatnonzero(is_child | (sum(is_end[corner] for corner in cells.T) > 1))
        chosen = suspects[(owed[suspects] > 0) | cuts.cross(cells[suspects])]
    finer = replace(
        mesh,
        points=cuts.points,
        cells=cells,
        facet_groups={m: cuts.follow(facets) for m, facets in mesh.facet_groups.items()},
        cell_groups={m: np.flatnonzero(np.isin(parents, g)) for m, g in mesh.cell_groups.items()},
    )
    return finer, cuts.interpolation, parents


class _Cuts:
    """The edges that have been cut, and the vertices with the midpoints of those."""

    def __init__(self, points: Array, units: Array, metrics: Array) -> None:
        self.points, self._scaling = points, _SHEAR[: len(units), : len(units)] / units
        self._axes = rows, columns = np.triu_indices(len(units))
        self._entries = (metrics[:, rows, columns] * (2 - (rows == columns))).T.copy()
        self.interpolation = scipy.sparse.csr_array(scipy.sparse.identity(len(points)))
        self._keys: Indices = np.empty(0, dtype=np.int64)
        self._midpoints: Indices = np.empty(0, dtype=np.int64)
        self._measured = self._scaling @ points.T

    def bisect(self, rows: Indices) -> tuple[Indices, Indices, Indices]:
        """Return both halves of each simplex, and the ends of the edges that are newly cut."""
        pairs = np.array(list(itertools.combinations(range(rows.shape[1]), 2)))
        squares = [self._squares(rows[:, i], rows[:, j]) for i, j in pairs]
        longest, each = pairs[np.argmax(squares, axis=0)].T, np.arange(len(rows))
        keys = _key(rows[each, longest[0]], rows[each, longest[1]])
        ends = self._cut(distinct(keys[places(self._keys, keys) < 0]))
        midpoints, halves = self._midpoints[places(self._keys, keys)], (rows.copy(), rows.copy())
        for half, end in zip(halves, longest, strict=True):
            half[each, end] = midpoints
            half.sort(axis=1)
        return *halves, ends

    def are_long(self, rows: Indices) -> Indices:
        """Return whether each simplex has an edge that is longer than 1."""
        edges = itertools.combinations(np.ascontiguousarray(rows.T), 2)
        return np.asarray(np.any([self._squares(*edge) > 1 for edge in edges], axis=0))

    def cross(self, rows: Indices) -> Indices:
        """Return whether each simplex has an edge that was cut."""
        edges = itertools.combinations(rows.T, 2)
        return np.asarray(np.any([places(self._keys, _key(*e)) >= 0 for e in edges], axis=0))

    def follow(self, facets: Indices) -> Indices:
        """Return the pieces into which these facets have been cut."""
        done = []
        while (is_cut := self.cross(facets)).any():
            done.append(facets[~is_cut])
            facets = np.concatenate(self.bisect(facets[is_cut])[:2])
        return np.concatenate([*done, facets])

    def _squares(self, first: Indices, second: Indices) -> Array:
        steps = [axis[first] - axis[second] for axis in self._measured]
        terms = zip(self._entries, *self._axes, strict=True)
        return np.asarray(sum((m[first] + m[second]) * steps[i] * steps[j] for m, i, j in terms))

    def _cut(self, keys: Indices) -> Indices:
        first, second = ends = np.array(np.divmod(keys, 2**32))
        where = np.searchsorted(self._keys, keys)
        self._keys = np.insert(self._keys, where, keys)
        self._midpoints = np.insert(self._midpoints, where, len(self.points) + np.arange(len(keys)))
        middles = (self.points[first] + self.points[second]) / 2
        self.points = np.concatenate([self.points, middles])
        self._measured = np.concatenate([self._measured, self._scaling @ middles.T], axis=1)
        entries = (self._entries[:, first] + self._entries[:, second]) / 2
        self._entries = np.concatenate([self._entries, entries], axis=1)
        means = (self.interpolation[first] + self.interpolation[second]) / 2
        self.interpolation = scipy.sparse.vstack([self.interpolation, means], format="csr")
        return ends


def _key(lower: Indices, higher: Indices) -> Indices:
    return lower.astype(np.int64) << 32 | higher
