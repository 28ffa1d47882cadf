"""Refine and cut pieces until a formula is smooth on each."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from .features import Bend, Datum, Feature, Knots, OfAnArgument, Switch
from .pieces import Pieces, joined

_REFINED = 0.6  # A bend's pieces have this roughness at most, and so an error of 0.01 %.
_HALVINGS = 14  # For each axis. A pole would take any number.
_FIRST_TICKS, _MOST_TICKS = 257, 256  # Along one axis: in all, and between two of those.
_BY_CUTS = 256  # A cut ends a feature for good, so cuts may make so many times the pieces.


class Resolution:
    """The `pieces` of some owners. One that has `most` is refined no further, and `is_cut_short`.

    `columns` has the curved switches, each with the column of its linear argument.
    """

    def __init__(self, whole: Pieces, most: int) -> None:
        self.pieces, self._most = whole, most
        self.is_cut_short = np.zeros(len(whole.shares), dtype=bool)
        self.columns: dict[Switch, int] = {}

    def resolve(self, features: Sequence[Feature]) -> None:
        """Take the features from the inside out. Those of one depth are cut on the same pieces."""
        for _, group in itertools.groupby(sorted(features, key=_depth), key=_depth):
            stage = list(group)
            switches = [k for k in stage if isinstance(k, Switch)]
            if any(k.in_space and k.in_time for k in switches):
                self.pieces = self.pieces.as_simplices()
            for feature in stage:
                self._refine(feature)
            for switch in switches:
                values, is_near, is_bent = switch.on_rows(self.pieces, self.columns)
                if is_bent.any():
                    self.columns[switch] = len(self.pieces.rows)
                    self.pieces = self.pieces.carrying(np.where(is_near[:, None], values, np.nan))
            for switch in switches:
                self._cut(switch)

    def _cut(self, switch: Switch) -> None:
        pieces = self.pieces
        if switch in self.columns:
            values = pieces.rows[self.columns[switch]]
        else:
            values = switch.on_rows(pieces, self.columns)[0]
        is_full = self._counts(pieces) >= _BY_CUTS * self._most
        self.is_cut_short |= is_full
        self.pieces = pieces.cut(np.nan_to_num(values) * ~is_full[pieces.owners, None])

    def _refine(self, feature: Feature) -> None:
        """Cut at the knots, or else halve the roughest edges."""
        pieces, done, counts = self.pieces, [], self._counts(self.pieces)
        for _ in range(_HALVINGS * (pieces.rows.shape[2] - 2)):
            if isinstance(feature, Knots):
                distances = feature.distances(pieces)
                is_rough = distances.any(axis=1)
            else:
                assert isinstance(feature, OfAnArgument)
                roughness, stencil = feature.along_edges(pieces, self.columns)
                roughness *= 1 + 1e-6 * np.arange(len(stencil.lines))  # That breaks ties.
                is_rough = roughness.max(axis=1, initial=0) > _REFINED
            is_full = (counts >= self._most)[pieces.owners]
            self.is_cut_short[pieces.owners[is_rough & is_full]] = True
            if not (is_rough := is_rough & ~is_full).any():
                break
            done.append(pieces.of(~is_rough))
            counts -= self._counts(pieces := pieces.of(is_rough))
            if isinstance(feature, Knots):
                pieces = pieces.cut(distances[is_rough])
            else:
                edges = stencil.edges[roughness[is_rough].argmax(axis=1)]
                pieces = pieces.split(edges, np.full(len(edges), 0.5))
            counts += self._counts(pieces)
        self.pieces = joined([*done, pieces])

    def _counts(self, pieces: Pieces) -> np.ndarray:
        return np.bincount(pieces.owners, minlength=len(self.is_cut_short))


def planes(datum: Datum, features: Sequence[Feature]) -> Iterator[Knots]:
    """Yield the knots that resolve the bends along one axis.

    A few cuts at those do what would take thousands of halvings in a simplex.
    """
    domain = datum.domain
    for axis in {min(k.axes) for k in features if isinstance(k, Bend) and len(k.axes) == 1}:
        ticks = np.linspace(domain.lower[axis], domain.upper[axis], _FIRST_TICKS)
        rows = np.zeros((domain.dimension + 1, count := len(ticks) - 1, 3))
        rows[axis, :, :2] = np.column_stack([ticks[:-1], ticks[1:]])
        line = Resolution(Pieces(rows, np.ones(count), np.arange(count), 2), _MOST_TICKS)
        line.resolve([k for k in features if k.axes == {axis}])
        if len(knots := np.unique(line.pieces.rows[axis, line.pieces.shares < 1, :2])):
            yield Knots(datum, axis, knots)


def _depth(feature: Feature) -> int:
    return feature.depth
