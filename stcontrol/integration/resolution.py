"""Refine and cut pieces until a formula is smooth on each."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from .datum import Datum
from .features import Feature, Knots, OfAnArgument, Switch
from .pieces import Pieces, joined

_REFINED = 0.6  # A bend's pieces have this roughness at most, and so an error of 0.01 %.
_HALVINGS = 24  # For each axis. A pole would take any number.
_MOST_ON_A_LINE = 2**14
_FOR_BORDERS = 4  # Those are flattened with this many times fewer pieces.
_BY_CUTS = 256  # A cut ends a feature for good, so cuts may make so many times the pieces.


class Resolution:
    """The `pieces` of some owners. One that has `most` keeps the roughness that is `left`.

    `columns` has the curved switches, each with the column of its linear argument.
    """

    def __init__(self, whole: Pieces, most: int) -> None:
        self.pieces, self._most, self.is_refined = whole, most, False
        self.left = np.zeros(len(whole.shares))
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
                values, _, is_near, is_bent = switch.on_rows(self.pieces, self.columns)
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
            values = switch.on_rows(pieces, self.columns).rows
        is_full = self._counts(pieces) >= _BY_CUTS * self._most
        self.left = np.maximum(self.left, is_full)
        self.pieces = pieces.cut(np.nan_to_num(values) * ~is_full[pieces.owners, None])

    def _refine(self, feature: Feature) -> None:
        """Cut at the knots, or else halve the roughest edges."""
        pieces, done, counts = self.pieces, [], self._counts(self.pieces)
        is_border = isinstance(feature, Switch)
        for _ in range(_HALVINGS * (pieces.rows.shape[2] - 2)):
            if isinstance(feature, Knots):
                distances = feature.distances(pieces)
                most = 1.0 * distances.any(axis=1)
            else:
                assert isinstance(feature, OfAnArgument)
                roughness, stencil = feature.along_edges(pieces, self.columns)
                roughness *= 1 + 1e-6 * np.arange(len(stencil.lines))  # That breaks ties.
                most = roughness.max(axis=1, initial=0)
            is_rough = most > _REFINED
            # A border that many simplices share is curved but little in each.
            is_full = (counts >= self._most // (_FOR_BORDERS if is_border else 1))[pieces.owners]
            np.maximum.at(self.left, pieces.owners[is_rough & is_full], most[is_rough & is_full])
            if not (is_rough := is_rough & ~is_full).any():
                break
            done.append(pieces.of(~is_rough))
            self.is_refined = True
            counts -= self._counts(pieces := pieces.of(is_rough))
            if isinstance(feature, Knots):
                pieces = pieces.cut(distances[is_rough])
            else:
                edges = stencil.edges[roughness[is_rough].argmax(axis=1)]
                pieces = pieces.split(edges, np.full(len(edges), 0.5))
            counts += self._counts(pieces)
        self.pieces = joined([*done, pieces])

    def _counts(self, pieces: Pieces) -> np.ndarray:
        return np.bincount(pieces.owners, minlength=len(self.left))


def planes(datum: Datum, features: Sequence[Feature]) -> Iterator[Knots]:
    """Yield the knots that resolve the features along one axis.

    A few cuts at those do what would take thousands of halvings in a simplex.
    """
    domain = datum.domain
    for axis in {min(k.axes) for k in features if isinstance(k, OfAnArgument) and len(k.axes) == 1}:
        rows = np.zeros((domain.dimension + 1, 1, 3))
        rows[axis, 0, :2] = domain.lower[axis], domain.upper[axis]
        line = Resolution(Pieces(rows, np.ones(1), np.arange(1), 2), _MOST_ON_A_LINE)
        line.resolve([k for k in features if k.axes == {axis}])
        if line.is_refined:
            yield Knots(datum, axis, np.unique(line.pieces.rows[axis, :, :2]))


def _depth(feature: Feature) -> int:
    return feature.depth
