"""A whole mesh with its markers, as plain arrays on one MPI rank."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

Array = NDArray[np.float64]
Indices = NDArray[np.integer]


def single_slack(lower: Any, upper: Any) -> Any:
    """Return how far single precision moves a number in this range: at most 0.1 % of that."""
    rounding = 2 * float(np.finfo(np.float32).eps) * np.maximum(np.abs(lower), np.abs(upper))
    return np.minimum(rounding, 1e-3 * (upper - lower))


@dataclass(frozen=True)
class MarkerNames:
    """The number that belongs to each name, for the markers of `facets` and of `cells`."""

    facets: dict[str, int] = field(default_factory=dict)
    cells: dict[str, int] = field(default_factory=dict)


@dataclass(frozen=True)
class Simplices:
    """`cells` and each of `facet_groups` list vertices, in rising order within a row.

    `cell_groups` list rows of `cells`. The keys of both are the markers, and groups may overlap.
    """

    points: Array
    cells: Indices
    facet_groups: dict[int, Indices] = field(default_factory=dict)
    cell_groups: dict[int, Indices] = field(default_factory=dict)
    names: MarkerNames = field(default_factory=MarkerNames)

    def determinants(self) -> Array:
        """Return for each cell the determinant of the edges from its first vertex."""
        first, *others = self.cells.T
        edges = [[axis[other] - axis[first] for axis in self.points.T] for other in others]
        return _determinant(edges)

    def measure(self, rows: Indices) -> float:
        """Return the total size of the simplices, of any one dimension, with these vertices."""
        edges = self.points[rows[:, 1:]] - self.points[rows[:, :1]]
        sizes = np.abs(np.linalg.qr(edges.swapaxes(1, 2), mode="r").diagonal(axis1=1, axis2=2))
        return float(sizes.prod(axis=1).sum() / math.factorial(rows.shape[1] - 1))

    def mean_extents(self) -> Array:
        """Return how far the average cell reaches along each axis."""
        corners = np.ascontiguousarray(self.cells.T)
        return np.array([np.ptp(axis[corners], axis=0).mean() for axis in self.points.T])

    def by_position(self) -> Indices:
        """Return the vertices by their last coordinate, then the others. No numbering alters it."""
        return position_order(self.points, self.points.min(axis=0), self.points.max(axis=0))

    def renumbered(self, order: Indices) -> tuple["Simplices", Indices]:
        """Put the vertices in this order and sort the cells by them. Return their order too."""
        number = np.empty(len(order), dtype=self.cells.dtype)
        number[order] = np.arange(len(order))
        cells = np.sort(number[self.cells], axis=1)
        by_vertices = row_order(cells)
        row = np.empty(len(cells), dtype=cells.dtype)
        row[by_vertices] = np.arange(len(cells))
        mesh = replace(
            self,
            points=self.points[order],
            cells=cells[by_vertices],
            facet_groups={m: np.sort(number[f], axis=1) for m, f in self.facet_groups.items()},
            cell_groups={m: np.sort(row[group]) for m, group in self.cell_groups.items()},
        )
        return mesh, by_vertices


def position_order(points: Array, lower: Array, upper: Array) -> Indices:
    """Return points of a box by their last coordinate, then the others, whatever its round-off."""
    return np.lexsort(np.round((points - lower) / (upper - lower), 9).T)


def row_order(rows: Indices) -> Indices:
    """Return the permutation that sorts rows of 32-bit numbers, first column first."""
    columns = list(rows.T.astype(np.int64))
    if len(columns) % 2:
        columns.append(columns[-1])
    pairs = [high << 32 | low for high, low in zip(columns[::2], columns[1::2], strict=True)]
    return np.lexsort(pairs[::-1])


def distinct(numbers: Indices) -> Indices:
    """Return the sorted numbers without repeats. NumPy's `unique` hashes, which is far slower."""
    numbers = np.sort(numbers, axis=None)
    is_new = np.ones(len(numbers), dtype=bool)
    np.not_equal(numbers[1:], numbers[:-1], out=is_new[1:])
    return numbers[is_new]


def places(table: Indices, numbers: Indices) -> Indices:
    """Return where each number stands in a sorted table, or −1."""
    if not len(table):
        return np.full(numbers.shape, -1)
    found = np.minimum(np.searchsorted(table, numbers), len(table) - 1)
    return np.where(table[found] == numbers, found, -1)


def components(count: int, first: Indices, second: Indices) -> Indices:
    """Return a number for each of so many things, which those share that the pairs link."""
    links = (np.ones(len(first), dtype=bool), (first, second))
    graph = scipy.sparse.coo_array(links, shape=(count, count))
    return np.asarray(connected_components(graph, directed=False)[1])


def _determinant(rows: list[list[Array]]) -> Array:
    if len(rows) == 1:
        return rows[0][0]
    minors = ([row[:j] + row[j + 1 :] for row in rows[1:]] for j in range(len(rows)))
    return np.asarray(sum((-1) ** j * rows[0][j] * _determinant(m) for j, m in enumerate(minors)))
