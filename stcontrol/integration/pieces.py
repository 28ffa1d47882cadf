"""Pieces of simplices or of prisms, which are split along their edges."""

import itertools
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..backend.native import quadrature
from ..mesh.arrays.simplices import Array, Indices

AT_ONCE = 2**11  # So many pieces keep their points in the processor's cache.


class Stencil(NamedTuple):
    """Points, as `weights` of a piece's rows. Each of the `lines` joins three along an `edge`."""

    weights: Array
    lines: Indices
    edges: Indices


class Pieces(NamedTuple):
    """Each is the sum of a simplex and a span of time, and has a share of one of the `owners`.

    `rows` is columns × pieces × rows: first the simplex's `corners`, and then one or both ends of
    the span. The first columns are coordinates. Further ones are linear functions, carried along.
    """

    rows: Array
    shares: Array
    owners: Indices
    corners: int

    @property
    def has_span(self) -> bool:
        """Whether the span of time has two ends."""
        return bool(self.rows.shape[2] > self.corners + 1)

    def of(self, chosen: Any) -> "Pieces":
        """Return some of them."""
        return Pieces(self.rows[:, chosen], self.shares[chosen], self.owners[chosen], self.corners)

    def at(self, weights: Array, columns: Any = slice(None)) -> Array:
        """Return columns × pieces × points. A column that is constant stays so, to the last bit."""
        return at_points(self.rows[columns], weights, self.corners)

    def carrying(self, column: Array) -> "Pieces":
        """Return them with one more column."""
        return self._replace(rows=np.concatenate([self.rows, column[None]]))

    def split(self, edges: Indices, places: Array) -> "Pieces":
        """Split each at a share of the way along one of its edges. The first halves come first."""
        each, (a, b) = np.arange(len(self.shares)), np.transpose(edges)
        point = self.rows[:, each, a] + places * (self.rows[:, each, b] - self.rows[:, each, a])
        rows = np.concatenate([self.rows, self.rows], axis=1)
        rows[:, each, b] = rows[:, len(each) + each, a] = point
        shares = np.concatenate([places * self.shares, (1 - places) * self.shares])
        return Pieces(rows, shares, np.tile(self.owners, 2), self.corners)

    def cut(self, values: Array) -> "Pieces":
        """Cut along the zeros of a linear function, which has these values in the rows."""
        is_crossed = (values.min(axis=1) < 0) & (values.max(axis=1) > 0)
        if not is_crossed.any():
            return self
        crossed = self.of(is_crossed).carrying(values[is_crossed])
        for edge in _edges(self.corners, self.has_span):
            a, b = np.sign(ends := crossed.rows[-1][:, edge].T)
            if len(chosen := np.flatnonzero(a * b < 0)):
                places = ends[0, chosen] / (ends[0, chosen] - ends[1, chosen])
                halves = crossed.of(chosen).split(np.tile(edge, (len(chosen), 1)), places)
                halves.rows[-1, : len(chosen), edge[1]] = 0
                halves.rows[-1, len(chosen) :, edge[0]] = 0
                crossed = joined([crossed.of(a * b >= 0), halves])
        return joined([self.of(~is_crossed), crossed._replace(rows=crossed.rows[:-1])])

    def as_simplices(self) -> "Pieces":
        """Cut each prism into a staircase of simplices."""
        if not self.has_span:
            return self
        k, parts = self.corners, []
        for j in range(k):
            corners, ends = [*range(j + 1), *range(j, k)], [k] * (j + 1) + [k + 1] * (k - j)
            rows = np.pad(self.rows[..., corners] + self.rows[..., ends], [(0, 0), (0, 0), (0, 1)])
            parts.append(Pieces(rows, self.shares / k, self.owners, k + 1))
        return joined(parts)

    def stencil(self, in_simplex: bool, in_span: bool) -> Stencil:
        """Return the corners and the middles of the edges, as far as a function varies on them."""
        return _stencil(self.corners, self.has_span, in_simplex, in_span)

    def rule(self, degree: int) -> tuple[Array, Array]:
        """Return the shares of the points of a rule, and their weights of the rows."""
        return rule(self.corners, self.has_span, degree)


def at_points(rows: Array, weights: Array, corners: int | None = None) -> Array:
    """Return the weighted sums over the last axis, whose first `corners` are a simplex's."""
    rises, factors, count = np.array(rows), np.array(weights.T), rows.shape[-1]
    for first, last in itertools.pairwise(sorted({0, corners or count, count})):
        for row in range(first + 1, last):
            rises[..., row] -= rises[..., first]
        factors[first] = 1
    return (rises.reshape(-1, count) @ factors).reshape(*rows.shape[:-1], len(weights))


def batches(numbers: Indices, size: int) -> list[Indices]:
    """Return at least one."""
    return np.array_split(numbers, max(-(-len(numbers) // max(size, 1)), 1))


def joined(parts: Sequence[Pieces]) -> Pieces:
    """Return all of them."""
    rows, shares, owners, corners = zip(*parts, strict=True)
    return Pieces(np.hstack(rows), np.hstack(shares), np.hstack(owners), corners[0])


def _edges(corners: int, has_span: bool) -> list[tuple[int, int]]:
    return [*itertools.combinations(range(corners), 2), *[(corners, corners + 1)] * has_span]


@cache
def _stencil(corners: int, has_span: bool, in_simplex: bool, in_span: bool) -> Stencil:
    """A point is the middle of a pair of corners, plus that of a pair of the span's ends."""
    own = range(corners if in_simplex else 1), range(corners, corners + 1 + (in_span and has_span))
    pairs = [list(itertools.combinations_with_replacement(k, 2)) for k in own]
    points, lines, edges = list(itertools.product(*pairs)), [], []
    for middle in points:
        for side, (a, b) in enumerate(middle):
            if a != b:
                ends = [(*middle[:side], (k, k), *middle[side + 1 :]) for k in (a, b)]
                lines.append([points.index(k) for k in (ends[0], middle, ends[1])])
                edges.append((a, b))
    weights = [np.bincount(np.ravel(k), minlength=corners + 1 + has_span) / 2 for k in points]
    return Stencil(
        np.array(weights), np.array(lines, int).reshape(-1, 3), np.array(edges, int).reshape(-1, 2)
    )


@cache
def rule(corners: int, has_span: bool, degree: int) -> tuple[Array, Array]:
    """See `Pieces.rule`."""
    rules = (quadrature(k, degree) if k else np.ones((1, 2)) for k in (corners - 1, int(has_span)))
    pairs = list(itertools.product(*rules))
    shares = np.array([a[0] * b[0] for a, b in pairs])
    return shares, np.array([[*a[1:], *b[1:]] for a, b in pairs])
