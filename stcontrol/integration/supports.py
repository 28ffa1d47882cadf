"""The simplices over which a datum is averaged, and which of them are alike for it.

A simplex of a cylinder has one edge along time, over its apex. The scheme "causal" lumps it to that
edge, so its mean is taken over the whole prism, with the apex's hat as the weight. That has the
simplex's own distribution in space, and all of its step in time. So a pulse heats all vertices
alike.
"""

import math
from collections.abc import Iterable
from functools import cached_property
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np

from ..mesh.arrays.simplices import Array, Indices, distinct
from ..mesh.broken import levels_of
from ..mesh.domain import Domain, Face, once_per_mesh
from ..mesh.slabs import place_tags
from .pieces import AT_ONCE, Pieces, batches


class Classes(NamedTuple):
    """A simplex that stands `first` for each class, and the class of each simplex in `rows`."""

    first: Indices
    rows: Indices


class Supports:
    """Owned simplices with these `corners` among the `points`, and these `measures`.

    With a `face` they are the `chosen` ones of the outer facets.
    """

    def __init__(
        self,
        domain: Domain,
        points: Array,
        corners: Indices,
        measures: Array,
        chosen: Any = None,
        face: Face | None = None,
    ) -> None:
        self.domain, self.points, self.corners = domain.unbroken, points, corners
        self.measures, self._chosen, self.face = measures, chosen, face
        self._steady: list[Pieces] = []
        self._classes: dict[tuple[bool, bool], Classes] = {}

    @classmethod
    def of_facets(cls, domain: Domain, face: Face, chosen: Any) -> "Supports":
        """Return some of the owned outer facets, which lie on this face."""
        corners = domain.surface_corners(chosen)
        if face == "wall":
            measures = domain.wall_measures()[chosen]
        else:
            measures = np.abs(np.linalg.det((corners[:, 1:] - corners[:, :1])[..., :-1]))
        numbers = np.arange(corners[..., 0].size).reshape(corners.shape[:2])
        return cls(domain, corners.reshape(-1, corners.shape[2]), numbers, measures, chosen, face)

    @property
    def space(self) -> Any:
        """That of the Functions with one value on each."""
        return self.domain.dg0 if self.face is None else self.domain.trace

    @cached_property
    def nodes(self) -> Any:
        """Theirs in that space."""
        if self.face is None:
            return slice(None)
        return self.domain.on_surface(self.domain.trace, opposite=True)[self._chosen]

    def centres(self) -> Array:
        """Return the nudged centre of each."""
        sums = sum(self.points[k] for k in self.corners.T)
        return np.asarray(sums / self.corners.shape[1] + self.domain.nudge)

    def function(self, chosen: Any, values: Any) -> fd.Function:
        """Return a Function that has these values on the `chosen` ones, and is zero elsewhere."""
        space, shape = self.space, np.shape(values)[1:]
        if math.prod(shape) > 1 or len(shape) > 1:
            space = fd.TensorFunctionSpace(self.domain.mesh, space.ufl_element(), shape=shape)
        own = (function := fd.Function(space)).dat.data_wo
        nodes = chosen if self.face is None else self.nodes[chosen]
        own[nodes] = np.reshape(values, own[nodes].shape) if np.ndim(values) else values
        return function

    @cached_property
    def levels(self) -> Array | None:
        """The times, if each lies between one and the next."""
        is_flat = self.face in ("start", "end")
        return None if is_flat else levels_of(self.domain)

    @cached_property
    def are_upright(self) -> bool:
        """Whether each has an edge along time, on all ranks."""
        return self.levels is not None and not self.domain.anywhere(self._apexes < 0)

    def has_spans(self, in_space: bool) -> bool:
        """Return whether each counts as a simplex of Ω times a step, for a datum that varies so."""
        return self.levels is not None and (not in_space or self.are_upright)

    def spans(self, chosen: Indices) -> tuple[Array, Array]:
        """Return when those steps begin, and their lengths."""
        assert self.levels is not None
        return self.levels[self._slabs[chosen]], np.diff(self.levels)[self._slabs[chosen]]

    def classes(self, in_space: bool, in_time: bool) -> Classes:
        """Return those on which a datum that varies so has equal moments."""
        if (in_space, in_time) not in self._classes:
            keys: Any = np.arange(len(self.corners))
            if self.has_spans(in_space):
                columns = self._columns if in_space else 0
                keys = columns * (int(self._slabs.max(initial=0)) + 1) + in_time * self._slabs
            self._classes[in_space, in_time] = classes_of(keys)
        return self._classes[in_space, in_time]

    def of_the_classes(self, in_space: bool, in_time: bool) -> Iterable[Pieces]:
        """Return their `pieces`, in batches. Those that stand for whole columns are kept."""
        firsts = batches(self.classes(in_space, in_time).first, AT_ONCE)
        found = (self.pieces(k, in_space, in_time) for k in firsts)
        if in_time or not (in_space and self.has_spans(in_space)):
            return found
        self._steady = self._steady or list(found)
        return self._steady

    def alike(self, *, is_steady: bool) -> Classes:
        """Return the classes with equal means by a rule: for a steady datum, equal places in Ω."""
        if is_steady and self.face is None:
            return self._over_equal_places
        return Classes(*[np.arange(len(self.corners))] * 2)

    def pieces(self, chosen: Indices, in_space: bool, in_time: bool) -> Pieces:
        """Return the `chosen` ones as such a datum sees them, with `ordered` corners."""
        corners, span = self.ordered(chosen), np.zeros((len(chosen), 1 + in_time))
        if self.has_spans(in_space):
            corners, (starts, steps) = corners[:, : None if in_space else 1], self.spans(chosen)
            corners[..., -1], span[:, -1] = starts[:, None], in_time * steps
        else:
            span = span[:, :1]
        rows = np.pad(corners.transpose(2, 0, 1), [(0, 0), (0, 0), (0, span.shape[1])])
        rows[-1, :, corners.shape[1] :] = span
        return Pieces(rows, np.ones(len(chosen)), np.arange(len(chosen)), corners.shape[1])

    def slabs(self) -> Pieces | None:
        """Return the steps of time, if there are levels."""
        if self.levels is None:
            return None
        rows = np.zeros((self.domain.dimension + 1, count := len(self.levels) - 1, 3))
        rows[-1, :, 0], rows[-1, :, 2] = self.levels[:-1], np.diff(self.levels)
        return Pieces(rows, np.ones(count), np.arange(count), 1)

    def ordered(self, chosen: Indices) -> Array:
        """Return their corners in an order that no numbering sways. An apex comes once."""
        corners = self.points[self._kept(chosen)]
        return np.take_along_axis(corners, self._order(corners)[..., None], axis=1)

    def apexes(self, chosen: Indices) -> Indices:
        """Return the place of the apex among those corners."""
        kept = self._kept(chosen)
        places = self._places[np.take_along_axis(kept, self._order(self.points[kept]), axis=1)]
        return np.argmax(
            places == self._places[self.corners[chosen, self._apexes[chosen]], None], 1
        )

    def _kept(self, chosen: Indices) -> Indices:
        corners = self.corners[chosen]
        if not self.are_upright:
            return corners
        is_kept = np.arange(corners.shape[1]) != self._apexes[chosen, None]
        return corners[is_kept].reshape(len(corners), corners.shape[1] - 1)

    def _order(self, corners: Array) -> Indices:
        axes = slice(-1 if self.are_upright else None)
        direction = self.domain.nudge[axes] / self.domain.lengths[axes] ** 2
        return np.argsort((corners - self.domain.lower)[..., axes] @ direction, axis=1)

    @cached_property
    def _places(self) -> Indices:
        """A random number for each point, which depends on its x alone."""
        return place_tags(self.domain, self.points)

    @cached_property
    def _apexes(self) -> Indices:
        """One of each simplex's two corners with the same x, or −1."""
        places, found = self._places[self.corners.T], np.full(len(self.corners), -1, dtype=np.int8)
        for i, j in zip(*np.triu_indices(len(places), 1), strict=True):
            found[places[i] == places[j]] = i
        return found

    def _place_sums(self) -> Indices:
        """A sum of random numbers tells sets of places apart, in whichever order they come."""
        return np.asarray(sum(self._places[k] for k in self.corners.T))

    @cached_property
    def _over_equal_places(self) -> Classes:
        return classes_of(self._place_sums())

    @cached_property
    def _columns(self) -> Indices:
        twice = self._places[self.corners[np.arange(len(self.corners)), self._apexes]]
        return classes_of(self._place_sums() - twice).rows.astype(int)

    @cached_property
    def _slabs(self) -> Indices:
        assert self.levels is not None
        times = sum(self.points[k, -1] for k in self.corners.T) / self.corners.shape[1]
        return np.asarray(np.searchsorted(self.levels, times) - 1, dtype=np.int32)


@once_per_mesh
def cells(domain: Domain) -> Supports:
    """Return the owned cells."""
    if domain is not domain.unbroken:
        return cells(domain.unbroken)
    return Supports(domain, *domain.geometry(), domain.cell_volumes())


@once_per_mesh
def facets(domain: Domain, face: Face, marker: int | None) -> Supports:
    """Return the owned outer facets on a face that have this marker."""
    return Supports.of_facets(domain, face, domain.surface(face, marker))


def classes_of(keys: Any) -> Classes:
    """Return the classes of equal keys."""
    rows = np.searchsorted(known := distinct(keys), keys).astype(np.int32)
    first = np.empty(len(known), dtype=np.int32)
    first[rows[::-1]] = np.arange(len(rows), dtype=np.int32)[::-1]
    return Classes(first, rows)
