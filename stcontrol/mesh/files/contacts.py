"""Find where a mesh overlaps or touches itself, by looking at its surface alone.

Its cells must fit together already. Then any region that is covered twice has a piece of the
surface on its border. Rays count how often the two sides of each facet are covered, and a test for
a gap finds the corners that the rays miss.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..arrays.simplices import Array, Indices

# The rays run along the last axis after this shear, and start at these weights of a facet's
# corners. Both are irrational, so that no ray meets an edge.
_SLOPES, _WEIGHTS = np.sqrt([2, 3]) - [1.1, 1.2], np.sqrt([5, 7, 11])
# A gap counts as closed below both these shares: of the whole mesh, and of a cell's least height.
_OF_THE_MESH, _OF_A_CELL = 1e-6, 1e-3
_BOXES_AT_ONCE = 2**11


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
    overlapping, touching, names = [], [], same.T.copy()
    for first, second in _meeting(boxes, boxes):
        first, second = first[first < second], second[first < second]
        own, other = (names.take(rows, axis=1) for rows in (first, second))
        is_joined = np.any([a == b for a in own for b in other], axis=0)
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
    bounds = _rows(boxes[0], -boxes[1], -np.inf).take(order % count, axis=0)
    bounds[order >= count] = np.inf
    levels = [bounds.reshape(-1, 2, 8)]
    while len(levels[0]) > 1:
        levels.insert(0, np.minimum(levels[0][:, 0], levels[0][:, 1]).reshape(-1, 2, 8))
    limits = np.tile(_rows(asked[1], -asked[0], np.inf)[:, None], (2, 1))
    for start in range(0, len(limits), _BOXES_AT_ONCE):
        rows = np.arange(start, min(start + _BOXES_AT_ONCE, len(limits)))
        nodes = np.zeros(len(rows), dtype=int)
        for level in levels:
            misses = level.take(nodes, axis=0) > limits.take(rows, axis=0)
            meeting = np.flatnonzero(misses.view(np.int64) == 0)
            rows, nodes = rows.take(meeting >> 1), 2 * nodes.take(meeting >> 1) + (meeting & 1)
        yield rows, order[nodes]


def _rows(first: Array, second: Array, outwards: float) -> NDArray[np.float32]:
    """Join bounds to rows of eight, whose comparisons fill one integer. They round `outwards`."""
    rows = np.zeros((len(first), 8), dtype=np.float32)
    rows[:, : 2 * first.shape[1]] = np.hstack([first, second])
    return np.nextafter(rows + np.float32(np.copysign(1e-30, outwards)), np.float32(outwards))
