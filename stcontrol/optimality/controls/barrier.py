"""A primal–dual interior point method for the penalty. Its barrier rounds the projection's kinks.

Where ρ z is small beside p̄ the projection is almost a jump, and semismooth Newton finds only a few
cells of the inactive sets in each step. With z = y₊ − y₋ and each part within bounds l < y < h, a
logarithmic barrier of weight ν turns the projection, piece by piece, into

    ρ y + μ ± p̄ − α + β = 0,     α (y − l) = ν,     β (h − y) = ν.

Eliminating y, α and β leaves Newton's matrix with another slope, so the linear solver is the same.
"""

from pathlib import Path

import numpy as np
from mpi4py import MPI

from ...backend import native
from ..unknowns import Array
from .control import Control, LinearMap
from .directional import Directional, group_inverse
from .penalty import Linearised, Penalty, Piecewise, RankOne

_NO_BOUND = 1e30  # So many margins stand in for an infinite bound, whose logarithm has no value.


def barrier_for(control: Control[LinearMap], margin: float) -> "Barrier":
    """Return the method for a control, whose parts begin this force from their bounds."""
    given = control.units, control.operator.density, margin
    if isinstance(control.penalty, Directional):
        return GroupBarrier(control.penalty, *given)
    return Barrier(control.penalty, *given)


class Barrier:
    """The parts y that may move, with their multipliers α and β. `weight` is ν.

    A part begins a `margin` times its `units` from its bounds, or less between close bounds. `size`
    is the largest such distance, without the units. ν is per volume of Q, so each part takes it
    times its `density`.
    """

    def __init__(
        self, penalty: Penalty, units: Piecewise, density: Piecewise, margin: float
    ) -> None:
        self._comm = penalty.comm
        self._count = len(penalty.measures)
        a, b = (np.broadcast_to(k, self._count) for k in penalty.bounds)
        low, high = np.maximum([a, -b], 0), np.maximum([b, -a], 0)
        is_free = low < high
        self._pieces = np.concatenate(list(map(np.flatnonzero, is_free)), dtype=native.INDEX)
        self._fixed = np.where(a == b, a, 0.0)
        rho, self._mu, units = map(self._by_part, (penalty.rho, penalty.pointwise_mu, units))
        self._measures = penalty.measures[self._pieces]
        self._low = low[is_free].astype(float)
        self._width = np.minimum(high[is_free] - self._low, _NO_BOUND * margin * units)
        self._inside = np.minimum(margin * units, self._width / 2)
        self.size = float(self._comm.allreduce((self._inside / units).max(initial=0), op=MPI.MAX))
        self._shares = np.full_like(self._low, self._by_part(density))
        self._measure = self._integral(self._shares)
        self._library = native.Library(Path(__file__).with_suffix(".c"), self._comm)
        arrays = self._pieces, self._low, np.full_like(self._low, rho), self._measures
        self._data = native.record(len(self._low), int(is_free[0].sum()), *arrays, self._shares)

    def begin(self, z: Array, weight: float, nearness: float = 1) -> None:
        """Set ν, and take the parts of z, but keep this share of the margin from the bounds."""
        inside = nearness * self._inside
        above = np.clip(self._signed(z) - self._low, inside, self._width - inside)
        # y − l and h − y are kept apart from y, which would lose them to round-off near a bound.
        self.slacks = np.array([above, self._width - above])
        self.weight = weight
        self._multipliers = weight * self._shares / self.slacks

    def scale(self, factor: float) -> None:
        """Multiply ν, and leave the parts and their multipliers."""
        self.weight *= factor

    @property
    def gap(self) -> float:
        """The duality gap: about how much the barrier raises J."""
        return self.weight * self._measure

    def control(self, slacks: Array | None = None) -> Array:
        """Return z, at the present slacks or at others."""
        return self._by_piece(self._parts(slacks), self._fixed)

    def rise(self, slacks: Array) -> float:
        """Return by how much the penalty, with its barrier, is higher at these slacks."""
        dy, own = np.empty_like(self._low), np.empty(1)
        self._call("rise", self.slacks, slacks, dy, own)
        return float(self._comm.allreduce(own[0])) + self._rise_of_the_norm(dy)

    def linearise(self, p_mean: Array) -> Linearised:
        """Return Newton's next control for δp̄ = 0, and how it follows δp̄."""
        self._gradient, diagonal = np.empty((2, len(self._low)))
        self._call("derivatives", self.slacks, self._multipliers, self._gradient, diagonal)
        self._gradient += self._gradient_of_the_norm()
        self._inverse = self._inverted(diagonal)
        self._drift = self._inverse.response(self._signed(p_mean, -1.0) - self._gradient)
        z = self._by_piece(self._inverse.z + self._drift, self._fixed)
        return Linearised(z, self._by_piece(self._inverse.slope, sign=1.0))

    def change(self, dp_mean: Array) -> Array:
        """Return Newton's δy."""
        return self._drift + self.response(dp_mean)

    def response(self, dp_mean: Array) -> Array:
        """Return the part of δy that δp̄ causes."""
        return self._inverse.response(self._signed(dp_mean, -1.0))

    def derivative(self, dy: Array) -> float:
        """Return that of the penalty, with its barrier, along δy."""
        return self._integral(self._gradient * dy)

    def along(self, h: Piecewise, dy: Array) -> float:
        """Return the derivative of ∫ h z along δy. h is an array, or zero."""
        return self._integral(self._signed(h) * dy) if isinstance(h, np.ndarray) else 0.0

    def curvature(self, dy: Array) -> float:
        """Return the second derivative along δy that Newton's method takes for it."""
        return self._integral(dy**2 / self._inverse.slope)

    def moved(self, dy: Array) -> Array:
        """Return the slacks after this change. Each part stops short of its bound on its own."""
        self._call("moved", self.slacks, self._multipliers, dy, found := np.empty_like(self.slacks))
        return found

    def advance(self, dy: Array, length: float) -> None:
        """Take this share of Newton's step. The multipliers take all of theirs."""
        before, self.slacks = self.slacks, self.moved(length * dy)
        self._call("follow", before, self.slacks, dy, self._multipliers)

    def _call(self, name: str, *arrays: Array) -> None:
        self._library.call(name, self._data, float(self.weight), *arrays)

    def _rise_of_the_norm(self, dy: Array) -> float:
        return self._integral(self._mu * dy)

    def _gradient_of_the_norm(self) -> Piecewise:
        return self._mu

    def _inverted(self, diagonal: Array) -> Linearised:
        return Linearised(self._parts(), 1 / diagonal)

    def _parts(self, slacks: Array | None = None) -> Array:
        return np.asarray(self._low + (self.slacks if slacks is None else slacks)[0])

    def _by_part(self, values: Piecewise) -> Piecewise:
        return values[self._pieces] if isinstance(values, np.ndarray) else values

    def _signed(self, values: Array, factor: float = 1.0) -> Array:
        """Return for each part its sign times this factor, times the value of its piece."""
        values, found = np.ascontiguousarray(values, dtype=float), np.empty_like(self._low)
        self._library.call("by_part", self._data, values, factor, found)
        return found

    def _by_piece(self, values: Array, start: Array | None = None, sign: float = -1.0) -> Array:
        """Add each part's value to its piece, that of a negative part with this sign."""
        sums = np.zeros(self._count) if start is None else start.copy()
        self._library.call("by_piece", self._data, values, sign, sums)
        return sums

    def _integral(self, values: Array) -> float:
        return float(self._comm.allreduce(np.dot(self._measures, values)))


class GroupBarrier(Barrier):
    """The norm of a group's parts takes the place of μ y. Within the barrier it is never zero."""

    def __init__(
        self, penalty: Directional, units: Piecewise, density: Piecewise, margin: float
    ) -> None:
        super().__init__(penalty, units, density, margin)
        self._of_pieces = penalty.groups
        self._groups = penalty.groups.of(self._pieces)
        self._thresholds = penalty.thresholds
        self._held = penalty.groups.sums(self._fixed**2)

    def linearise(self, p_mean: Array) -> Linearised:
        control = super().linearise(p_mean)
        assert self._inverse.rank_one is not None
        vector = self._by_piece(self._inverse.rank_one.vector)
        return control._replace(rank_one=RankOne(vector, self._of_pieces))

    def curvature(self, dy: Array) -> float:
        y = self._parts()
        norms = self._norms(y)
        radial = np.sum(self._thresholds / norms * (self._groups.sums(y * dy) / norms) ** 2)
        return float(super().curvature(dy) - radial)

    def _rise_of_the_norm(self, dy: Array) -> float:
        y = self._parts()
        squares = self._groups.sums((2 * y + dy) * dy)
        rises = self._thresholds * squares / (self._norms(y) + self._norms(y + dy))
        return float(np.sum(rises)) + super()._rise_of_the_norm(dy)

    def _gradient_of_the_norm(self) -> Piecewise:
        y = self._parts()
        return np.asarray(y * (self._thresholds / self._norms(y))[self._groups.numbers] + self._mu)

    def _inverted(self, diagonal: Array) -> Linearised:
        return group_inverse(self._groups, self._thresholds, self._parts(), diagonal, self._held)

    def _norms(self, y: Array) -> Array:
        """Return r of each group, or 1 for one in which nothing can move."""
        squares = self._groups.sums(y**2) + self._held
        return np.sqrt(np.where(squares > 0, squares, 1))
