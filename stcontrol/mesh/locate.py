"""Find the cells of a mesh, given as arrays, that hold some points."""

import numpy as np
from scipy.spatial import KDTree

from .simplices import Array, Indices, Simplices

_AT_ONCE = 2**18


def located(mesh: Simplices, points: Array, most: int) -> tuple[Indices, Array]:
    """Return a cell for each point, and the weights of its corners there.

    A point that none of the nearest `most` cells holds gets the one that it is least outside of.
    """
    units = mesh.mean_extents()
    corners, points = (mesh.points / units)[mesh.cells], points / units
    origins, tree = corners[:, 0].copy(), KDTree(corners.mean(axis=1), balanced_tree=False)
    inverses = np.linalg.inv(corners[:, 1:] - corners[:, :1])
    cells, weights = (
        np.zeros(len(points), dtype=int),
        np.full((len(points), len(units) + 1), -np.inf),
    )
    lost, tried = np.arange(len(points)), 0
    while len(lost) and tried < min(most, len(origins)):
        ranks = range(tried + 1, min(4 * tried + 3, most, len(origins)) + 1)
        for rows in np.array_split(lost, min(len(lost), 1 + len(lost) * len(ranks) // _AT_ONCE)):
            near = tree.query(points[rows], ranks)[1]
            shares = np.einsum("pka,pkab->bpk", points[rows, None] - origins[near], inverses[near])
            shares = np.concatenate([1 - shares.sum(axis=0, keepdims=True), shares])
            each, best = np.arange(len(rows)), shares.min(axis=0).argmax(axis=1)
            found = shares[:, each, best]
            is_better = found.min(axis=0) > weights[rows].min(axis=1)
            cells[rows[is_better]] = near[each, best][is_better]
            weights[rows[is_better]] = found.T[is_better]
        lost, tried = lost[weights[lost].min(axis=1) < -1e-9], ranks[-1]
    return cells, weights
