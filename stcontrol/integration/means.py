"""The moments of a datum, on the simplices where it has a feature."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..mesh.arrays.simplices import Array, Indices
from .datum import Datum
from .features import Feature, on_pieces
from .pieces import AT_ONCE, Pieces, batches
from .resolution import Resolution, planes
from .supports import Supports, classes_of

# So many pieces take about a second for a formula, and for a search in a mesh. Each simplex may
# have its share of those, and in any case enough for a pulse in time.
_OF_A_FORMULA, _OF_A_SEARCH, _FEWEST = 2**18, 2**15, 16
_FEWEST_OF_SAMPLES = 2  # Noise makes every simplex rough, and averages out over many.
_NEGLIGIBLE = 0.005  # Of a datum's integral. Its formula then serves better than its means.
_IN_MEMORY = 2**18
# An integral is in doubt if it may be off by this share, or if a whole feature may lie hidden
# between the points of a piece, as it may with this roughness.
_OFF, _HIDDEN = 0.02, 5
# The roughness that each further pass takes up, and its factor of the budget. Pentatopes go without
# the last, which would take them a minute and mostly not suffice.
_PASSES = (0, 1), (0, 1), (_HIDDEN, 4)
_DEGREES, _DEGREES_OF_SAMPLES = (5, 2), (2, 1)  # That of the rule, and one that shows its error.


class Moments(NamedTuple):
    """Those of a function f and a weight χ, on some simplices. f is measured from its `level`.

    `weight` and `first` are the means of χ and χ f against each hat of the ordered corners, and in
    the last column against the share of the step. `second` is the mean of χ f².
    """

    level: Array
    weight: Array
    first: Array
    second: Array

    @classmethod
    def of(cls, table: Array) -> "Moments":
        """Return those in the rows of a table that is `tabulated`."""
        weight, first = np.hsplit(table[2:-2].T, 2)
        return cls(table[0], weight, first, table[1])

    def shares(self, apexes: Indices | None) -> tuple[Array, Array]:
        """Return the mean of χ, and that of f with the weight χ: under a hat, or plainly."""
        weight, first = (
            k[:, :-1].mean(axis=1) if apexes is None else k[np.arange(len(k)), apexes]
            for k in (self.weight, self.first)
        )
        shares = weight * (self.weight.shape[1] - 1)
        shares = np.where(shares > 1 - 1e-12, 1, shares)
        return shares, self.level + first / np.where(weight > 0, weight, 1)


def rough(supports: Supports, features: Sequence[Feature], least: float = 1) -> Indices | None:
    """Return the simplices on which a feature has so much roughness, or None if no rank has any."""
    flags = np.zeros(len(supports.corners), dtype=bool)
    for feature in features:
        if not feature.in_space and (slabs := supports.slabs()) is not None:
            if not np.any(feature.roughness(slabs) > least):
                continue
        elif not feature.may_show(least):
            continue
        kind = feature.in_space, feature.in_time
        found = list(map(feature.roughness, supports.of_the_classes(*kind)))
        flags |= (np.concatenate(found) > least)[supports.classes(*kind).rows]
    return np.flatnonzero(flags) if supports.domain.anywhere(flags) else None


def moments(
    datum: Datum, features: Sequence[Feature], supports: Supports, chosen: Indices
) -> tuple[Moments, bool]:
    """Return those of a datum's two results, f and χ, and whether ∫ χ f is in doubt.

    The simplices that need more pieces than their share get those that the others have left.
    """
    first, rows = classes_of(supports.classes(*datum.kind).rows[chosen])
    whole = supports.pieces(chosen[first], *datum.kind)
    table = tabulated(datum, features, whole, most := budget(datum, supports, len(chosen)))
    for least, factor in () if datum.is_searched else _PASSES[: 2 if whole.corners > 4 else None]:
        is_open = table[-1] > least
        more = factor * budget(datum, supports, int(is_open[rows].sum()))
        if more > most and supports.domain.anywhere(is_open):
            table[:, is_open] = tabulated(datum, features, whole.of(is_open), most := more)
    found, (errors, left) = Moments.of(table), table[-2:]
    measures = np.bincount(rows, supports.measures[chosen], len(first))
    errors, sizes = measures * errors, measures * np.abs(np.multiply(*found.shares(None)))
    sums = np.nan_to_num([errors.sum(), errors @ errors, sizes.sum(), np.sum(left > _HIDDEN)])
    error, square, size, hidden = supports.domain.comm.allreduce(sums)
    is_in_doubt = bool(hidden or abs(error) + square**0.5 > _OFF * size)
    return Moments(*(k[rows] for k in found)), is_in_doubt


def suits_the_rule(datum: Datum, supports: Supports, chosen: Indices, true: Moments) -> bool:
    """Return whether a plain rule has the integral of a datum with kinks, as if it were smooth."""
    first, rows = classes_of(supports.classes(*datum.kind).rows[chosen])
    plain = Moments.of(tabulated(datum, [], supports.pieces(chosen[first], *datum.kind), 1))
    errors = (plain.shares(None)[1][rows] - true.shares(None)[1]) * supports.measures[chosen]
    # Errors of both signs cancel by chance, so a quarter of their moduli counts too.
    sums = [errors.sum(), np.abs(errors).sum(), supports.measures.sum()]
    error, moduli, measure = supports.domain.comm.allreduce(np.array(sums))
    (values,) = datum.on_a_grid(datum.formula.results[:1])
    size = measure * np.mean(np.abs(values - np.median(values)))
    return bool(abs(error) + moduli / 4 < _NEGLIGIBLE * size)


def budget(datum: Datum, supports: Supports, chosen: int) -> int:
    """Return into how many pieces a class may be refined, if a rank has so many rough simplices."""
    count, (in_space, in_time) = supports.domain.comm.allreduce(chosen), datum.kind
    if supports.levels is not None and supports.has_spans(in_space):
        steps = len(supports.levels) - 1  # Ranks share classes, so those are not counted.
        count /= (1 if in_time else steps) * (supports.corners.shape[1] - 1)
        count = count if in_space else steps
    fewest = _FEWEST_OF_SAMPLES if datum.measured else _FEWEST
    share = (_OF_A_SEARCH if datum.is_searched else _OF_A_FORMULA) / max(count, 4)
    return max(2 ** int(np.log2(max(share, 1))), 1 if datum.is_searched else fewest)


def tabulated(datum: Datum, features: Sequence[Feature], whole: Pieces, most: int) -> Array:
    """Return rows for `Moments.of`, then an error of the mean of χ f, and the roughness left."""
    count = len(whole.shares)
    for row in *range(whole.corners), -1:  # The hats, and the share of the step.
        column = np.zeros(whole.rows.shape[1:])
        column[:, row] = 1 if row >= 0 or whole.has_span else 0.5
        whole = whole.carrying(column)
    tables, features = [], [*planes(datum, features), *features] if whole.corners > 2 else features
    for own in batches(np.arange(count), count if datum.is_searched else _IN_MEMORY // most):
        resolution = Resolution(whole.of(own)._replace(owners=np.arange(len(own))), most)
        resolution.resolve(features)
        tables.append(_by_the_rule(datum, resolution, whole.corners + 1))
    return np.hstack(tables)


@np.errstate(all="ignore")
def _by_the_rule(datum: Datum, resolution: Resolution, hats: int) -> Array:
    """Return the table of some owners."""
    pieces, count, axes = resolution.pieces, len(resolution.left), datum.domain.dimension + 1
    degree, lower = _DEGREES_OF_SAMPLES if datum.measured else _DEGREES

    def values(own: Pieces, degree: int) -> tuple[Array, Array]:
        shares, weights = own.rule(degree)
        f, chi = on_pieces(datum, datum.formula.results, own, weights, resolution.columns)
        return np.where(chi, f, 0), chi * shares

    table, has_level = np.zeros((3 + 2 * hats, count)), np.zeros(count, dtype=bool)
    every = np.arange(len(pieces.shares))
    for own in map(pieces.of, batches(every, len(every) if datum.is_searched else AT_ONCE)):
        f, chi = values(own, degree)
        is_new = ~has_level[own.owners] & (chi[:, 0] > 0) & np.isfinite(f[:, 0])
        table[0, own.owners[is_new]], has_level[own.owners[is_new]] = f[is_new, 0], True
        has_level[own.owners[chi.any(axis=1)]] = True
        rises, errors = f - table[0, own.owners, None], np.zeros(len(f))
        if (is_unsure := resolution.left[own.owners] > 0).any() or datum.is_searched:
            errors[is_unsure] = np.sum(f * chi, axis=1)[is_unsure]
            errors[is_unsure] -= np.multiply(*values(own.of(is_unsure), lower)).sum(axis=1)
        sums, carried = [np.sum(chi * rises**2, axis=1)], own.rows[axes : axes + hats]
        for weighted in chi, chi * rises:
            sums += list(np.einsum("hpr,pr->hp", carried, weighted @ own.rule(degree)[1]))
        table[1:] += [np.bincount(own.owners, own.shares * k, count) for k in (*sums, errors)]
    return np.vstack([table, resolution.left])
