"""The edges and facets of a list of cells, found by sorting."""

import itertools

import numpy as np

from .simplices import Indices, distinct, places


class Skeleton:
    """`simplices[k]` lists those of dimension k by their rising vertices, in sorted order.

    It ends at a `dimension`, by default that of the cells.
    The key of a simplex joins its last vertex to the number of the simplex without that vertex. So
    it fits in 64 bits for every mesh that 32 bits can index.
    """

    def __init__(self, cells: Indices, vertices: int, dimension: int | None = None) -> None:
        self._vertices = max(vertices, 1)
        self._keys: dict[int, Indices] = {}
        self.simplices: list[Indices] = [np.arange(vertices, dtype=cells.dtype)[:, None]]
        for k in range(1, cells.shape[1] if dimension is None else dimension + 1):
            parts = itertools.combinations(range(cells.shape[1]), k + 1)
            keys = [self._key(cells[:, corners]) for corners in parts]
            self._keys[k] = distinct(np.concatenate(keys))
            rest, last = np.divmod(self._keys[k], self._vertices)
            self.simplices.append(
                np.column_stack([self.simplices[-1][rest], last.astype(cells.dtype)])
            )

    def find(self, rows: Indices) -> Indices:
        """Return the number of the simplex with each row of rising vertices, or −1."""
        k = rows.shape[1] - 1
        return places(self._keys[k], self._key(rows)) if k else rows[:, 0]

    def _key(self, rows: Indices) -> Indices:
        return self.find(rows[:, :-1]).astype(np.int64) * self._vertices + rows[:, -1]
