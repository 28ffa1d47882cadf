"""What stands for a datum on the simplices where it is rough, given its moments there."""

from typing import Literal, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from ..mesh.arrays.simplices import Array, Indices
from .means import Moments
from .supports import Supports

Fit = Literal["mean", "plain mean", "linear", "linear and spread"]
"""The last is the nearest linear function, plus how far that is off."""

# A mean keeps its slope in time if that explains this share of the variance. A switch stays below
# ¾, and with a slope it would leave its range.
_RAMP = 0.9


class Found(NamedTuple):
    """The `moments` of a datum that is of this `kind`, `on` the `chosen` simplices."""

    on: Supports
    chosen: Indices
    moments: Moments
    kind: tuple[bool, bool]

    def means(self) -> Array:
        """Return the mean of the fit "mean" on each."""
        values, slopes = self._means()
        if not slopes.any():
            return values
        times = self.on.points[self.on.corners[self.chosen], -1] - self.on.domain.lower[-1]
        return np.asarray(values + slopes * times.mean(axis=1))

    @np.errstate(all="ignore")
    def fitted(self, fit: Fit) -> tuple[fd.Function, Expr]:
        """Return where a fit holds, and that fit. A datum that is NaN stays, to be named so."""
        on, domain = self.on, self.on.domain
        place = list(ufl.SpatialCoordinate(domain.mesh) - fd.Constant(domain.lower))
        if fit == "plain mean":
            table = self.moments.shares(None)[1][:, None]
        elif fit == "mean":
            table, place = np.column_stack(self._means()), place[-1:]
            table = table if domain.anywhere(table[:, 1] != 0) else table[:, :1]
        else:
            table = self._linear(with_spread=fit == "linear and spread")
        is_finite = np.isfinite(table).all(axis=1)
        value = on.function(self.chosen[is_finite], table[is_finite])
        if value.ufl_shape:
            value = value[0] + sum(a * b for a, b in zip(list(value)[1:], place, strict=True))
        return on.function(self.chosen[is_finite], 1.0), value

    def _means(self) -> tuple[Array, Array]:
        """Return the value at Q's first time, and the slope in time."""
        on, (in_space, in_time) = self.on, self.kind
        apexes = on.apexes(self.chosen) if on.are_upright and in_space else None
        values, (_, rise, variance) = self.moments.shares(apexes)[1], self._projection()
        is_ramp = rise**2 / 12 * (1 - _RAMP) > _RAMP * np.maximum(variance, 0)
        if not (in_time and on.has_spans(in_space)):
            return values, np.zeros(len(values))
        starts, steps = on.spans(self.chosen)
        slopes = np.where(is_ramp, rise / steps, 0)
        return values - slopes * (starts + steps / 2 - on.domain.lower[-1]), slopes

    def _linear(self, *, with_spread: bool) -> Array:
        """Return the projection's value at Q's first corner, and its gradient."""
        pieces, domain = self.on.pieces(self.chosen, *self.kind), self.on.domain
        at_corners, rise, variance = self._projection()
        corners = pieces.rows[..., : pieces.corners].transpose(1, 2, 0)
        corners = (corners - domain.lower) / domain.lengths
        edges, rises = (k[:, 1:] - k[:, :1] for k in (corners, at_corners[..., None]))
        slopes = np.sum(edges * np.linalg.solve(edges @ edges.transpose(0, 2, 1), rises), axis=1)
        if pieces.has_span:
            slopes[:, -1] = rise * domain.lengths[-1] / pieces.rows[-1, :, -1]
        first = at_corners[:, 0] - rise / 2 - np.sum(slopes * corners[:, 0], axis=1)
        first += self.moments.level + with_spread * np.sqrt(np.maximum(variance, 0))
        return np.column_stack([first, slopes / domain.lengths])

    @np.errstate(all="ignore")
    def _projection(self) -> tuple[Array, Array, Array]:
        """Return the nearest linear function at the corners, its rise in time, and what is left.

        On a simplex that a region cuts, that is the mean over the part within.
        """
        own = self.moments
        count, (shares, means) = own.weight.shape[1] - 1, own.shares(None)
        is_whole, means = shares == 1, means - own.level
        hats = np.where(is_whole[:, None], own.first[:, :-1], means[:, None] / count)
        at_corners = count * ((count + 1) * hats - means[:, None])
        has_span = self.kind[1] and self.on.has_spans(self.kind[0])
        rise = np.where(is_whole & has_span, 12 * (own.first[:, -1] - means / 2), 0)
        squares = own.second / np.where(shares > 0, shares, 1)
        return at_corners, rise, squares - np.sum(at_corners * hats, axis=1) - rise**2 / 12
