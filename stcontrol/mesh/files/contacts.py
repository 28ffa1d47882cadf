"""Find where a mesh overlaps or touches itself, by looking at its surface alone.

Its cells must fit together already. Then any region that is covered twice has a piece of the
surface on its border. Rays count how often the two sides of each facet are covered, and a test for
a gap finds the corners that the rays miss.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..simplices import Array, Indices

# The rays run along the last axis after this shear, and start at these weights of a facet's
# corners. Both are irrational, so that no ray meets an edge.
_SLOPES, _WEIGHTS = np.sqrt([2, 3]) - [1.1, 1.2], np.sqrt([5, 7, 11])
# A gap counts as closed below both these shares: of the whole mesh, and of a cell's least height.
_OF_THE_MESH, _OF_A_CELL = 1e-6, 1e-3
_BOXES_AT_ONCE = 2**13


@dataclass(frozen=True)
class Contacts:
    """The cells, as rows of the surface that was given, that overlap others or touch them."""

    overlapping: Indices
    touching: Indices


def contacts(points: Array, cells: Indices, same: Indices) -> Contacts:
    """Return the contacts of these cells, whose last vertex lies opposite a facet of the surface.

    Vertices with equal numbers in `same` count as one, so that a slit is no contact.
    """
    corners = ((points - points.min(axis=0)) / np.ptp(points, axis=0))[cells]
    slopes = np.linalg.inv(corners[:, 1:] - corners[:, :1])
    slopes = np.concatenate([-slopes.sum(axis=2, keepdims=True), slopes], axis=2)
    heights = 1 / np.linalg.norm(slopes, axis=1).max(axis=1)
    slack = np.minimum(_OF_THE_MESH, _OF_A_CELL * heights)
    found = _by_rays(corners, slopes, slack, same[cells]), _by_gaps(corners, slack, same[cells])
    return Contacts(*map(np.concatenate, zip(*found, strict=True)))


def _by_rays(corners: Array, slopes: Array, slack: Array, same: Indices) -> tuple[Indices, Indices]:
    """`slopes` are the gradients of each cell's barycentric coordinates, as columns."""
    axes, facets = corners.shape[2], corners[:, :-1]
    direction = np.append(_SLOPES[: axes - 1], 1)
    starts = _WEIGHTS[:axes] @ facets / _WEIGHTS[:axes].sum()
    rates, names = direction @ slopes, np.sort(same[:, :-1], axis=1)
    exits = -np.sign(rates[:, -1])
    beyond, at_start, touching = np.zeros(len(facets)), exits.copy(), []

    def shadow(points: Array) -> Array:
        return points[..., :-1] - points[..., -1:] * direction[:-1]

    spots, shadows = shadow(starts), shadow(facets)
    for ray, facet in _meeting((spots, spots), (shadows.min(axis=1), shadows.max(axis=1))):
        weights = np.einsum("ij,ijk->ik", starts[ray] - corners[facet, 0], slopes[facet])
        weights[:, 0] += 1
        way = -weights[:, -1] / rates[facet, -1]
        is_hit = np.all(weights[:, :-1] + way[:, None] * rates[facet, :-1] >= 0, axis=1)
        ray, facet, way = (k[is_hit & (ray != facet)] for k in (ray, facet, way))
        is_here = np.abs(way) <= 10 * np.minimum(slack[ray], slack[facet])
        for count, chosen in ((at_start, is_here), (beyond, ~is_here & (way > 0))):
            np.add.at(count, ray[chosen], exits[facet[chosen]])
        touching.append(ray[is_here & np.any(names[ray] != names[facet], axis=1)])
    return np.flatnonzero(np.maximum(beyond, beyond + at_start) > 1), np.concatenate(touching)


def _by_gaps(corners: Array, slack: Array, same: Indices) -> tuple[Indices, Indices]:
    """Two simplices lie apart if a face of one, or two of their edges, span a plane between."""
    facets = corners[:, :-1]
    boxes = facets.min(axis=1) - slack[:, None], facets.max(axis=1) + slack[:, None]
    overlapping, touching = [], []
    for first, second in _meeting(boxes, boxes):
        first, second = first[first < second], second[first < second]
        is_joined = np.any(same[first][:, :, None] == same[second][:, None], axis=(1, 2))
        first, second = first[~is_joined], second[~is_joined]
        least, gaps = np.minimum(slack[first], slack[second]), np.full(len(first), -np.inf)
        pairs = np.stack([corners[first], corners[second]], axis=1)
        for edges in _spanning_edges(corners.shape[2]):
            sides = [pairs[:, cell, j] - pairs[:, cell, i] for cell, i, j in edges]
            normals = np.cross(sides[0], sides[1]) if sides[1:] else sides[0][:, ::-1] * [1, -1]
            lengths = np.linalg.norm(normals, axis=1)
            levels = np.einsum("icjk,ik->jci", pairs, normals)
            widths = (levels.min(axis=0) - levels.max(axis=0)[::-1]).max(axis=0)
            gaps = np.maximum(gaps, np.divide(widths, lengths, out=gaps.copy(), where=lengths > 0))
            first, pairs, least, gaps = (k[gaps <= least] for k in (first, pairs, least, gaps))
            if not len(first):
                break
        overlapping.append(first[gaps < -least])
        touching.append(first)
    return np.concatenate(overlapping), np.concatenate(touching)


def _spanning_edges(axes: int) -> list[tuple[tuple[int, int, int], ...]]:
    """Return the edges (cell, corner, corner) that span each plane to try, the faces first."""
    faces = [
        tuple((cell, first, other) for other in others)
        for first, *others in reversed(list(itertools.combinations(range(axes + 1), axes)))
        for cell in (0, 1)
    ]
    edges = list(itertools.combinations(range(4), 2)) if axes == 3 else []
    return faces + [((0, *one), (1, *other)) for one in edges for other in edges]


def _meeting(
    asked: tuple[Array, Array], boxes: tuple[Array, Array]
) -> Iterator[tuple[Indices, Indices]]:
    """Yield which boxes of two lists meet, through a binary tree of the second."""
    count = len(boxes[0])
    order = np.arange(2 ** (count - 1).bit_length())
    centres = (boxes[0] + boxes[1])[order % count].T
    for depth in range((count - 1).bit_length()):
        nodes = centres[:, order].reshape(len(centres), 2**depth, -1)
        widest = nodes[np.ptp(nodes, axis=2).argmax(axis=0), np.arange(2**depth)]
        halves = np.argpartition(widest, widest.shape[1] // 2, axis=1)
        order = np.take_along_axis(order.reshape(halves.shape), halves, axis=1).ravel()
    # With the upper ends negated, all bounds are minima. The leaves beyond `count` are empty.
    bounds = np.hstack([boxes[0], -boxes[1]])[order % count].T
    levels = [np.where(order < count, bounds, np.inf)]
    while levels[0].shape[1] > 2:
        levels.insert(0, np.minimum(levels[0][:, ::2], levels[0][:, 1::2]))
    limits = np.hstack([asked[1], -asked[0]]).T.copy()
    for start in range(0, limits.shape[1], _BOXES_AT_ONCE):
        rows = np.arange(start, min(start + _BOXES_AT_ONCE, limits.shape[1]))
        nodes = np.zeros(len(rows), dtype=int)
        for level in levels:
            rows, nodes = np.tile(rows, 2), np.concatenate([2 * nodes, 2 * nodes + 1])
            meets = np.all([b[nodes] <= k[rows] for b, k in zip(level, limits, strict=True)], 0)
            rows, nodes = rows[meets], nodes[meets]
        yield rows, order[nodes]
