"""Freudenthal's uniform refinement, which cuts a simplex of any dimension n into 2ⁿ.

With the vertices in one order for the whole mesh it conforms, gives the next Kuhn mesh from a Kuhn
mesh, and keeps the cells of a cylinder in their columns.
"""

import itertools
from functools import cache

import numpy as np

from ..arrays.simplices import Indices, Simplices, distinct


def subdivided(mesh: Simplices) -> Simplices:
    """Return the mesh with half its edges' lengths, and its markers."""
    mesh, _ = mesh.renumbered(mesh.by_position())
    count, children = len(mesh.points), 2 ** mesh.points.shape[1]

    def keys(rows: Indices) -> Indices:
        first, second = np.triu_indices(rows.shape[1])
        return rows[:, first].astype(np.int64) * count + rows[:, second]

    def cut(rows: Indices) -> Indices:
        middles = np.searchsorted(pairs, keys(rows)).astype(rows.dtype)
        return np.sort(middles[:, _children(rows.shape[1])].reshape(-1, rows.shape[1]), axis=1)

    pairs = distinct(keys(mesh.cells))
    first, second = np.divmod(pairs, count)
    return Simplices(
        (mesh.points[first] + mesh.points[second]) / 2,
        cut(mesh.cells),
        {marker: cut(facets) for marker, facets in mesh.facet_groups.items()},
        {
            m: np.add.outer(children * k, range(children)).ravel()
            for m, k in mesh.cell_groups.items()
        },
        mesh.names,
    )


@cache
def _children(corners: int) -> Indices:
    """Return each child's corners, as places among the pairs i ≤ j of the parent's.

    From one corner of a child to the next, either i or j rises by one.
    """
    pairs, children = list(itertools.combinations_with_replacement(range(corners), 2)), []
    for rises in itertools.product((0, 1), repeat=corners - 1):
        low = np.cumsum([0, *rises]).tolist()
        children.append([pairs.index((i, low[-1] + k - i)) for k, i in enumerate(low)])
    return np.array(children)
