"""A logarithmic barrier that rounds the kinks of the projection.

Where ρ z is small beside p̄ the projection is almost a jump, and semismooth Newton finds only a few
cells of the inactive sets in each step. With z = y₊ − y₋ and each part within bounds l < y < h, a
barrier of weight ν turns the projection, piece by piece, into

    ρ y + μ ± p̄ − α + β = 0,     α (y − l) = ν,     β (h − y) = ν.

Eliminating y, α and β leaves Newton's matrix with another gain, so the linear solver is the same.
With directional sparsity the norm of a group's parts takes the place of μ y. It is never zero.
"""

from typing import Any

import numpy as np
from mpi4py import MPI

from ..optimality.control import Control
from ..optimality.unknowns import Array


class Barrier:
    """The parts y that may move, with their multipliers. `weight` is ν.

    `size` is how far from its bounds a part begins: the `margin`, or less between close bounds.
    """

    def __init__(self, control: Control, margin: float) -> None:
        self._control, self._comm, self._count = control, control.comm, len(control.measures)
        given = control.rho, control.mu, control.scales / control.reach, *control.bounds
        rho, mu, units, a, b = (np.broadcast_to(k, self._count) for k in given)
        low, high = np.maximum([a, -b], 0), np.maximum([b, -a], 0)
        is_free = low < high
        self._fixed = np.where(a == b, a, 0)
        rows, self._pieces = np.nonzero(is_free)
        self._sign, self._mu, units = 1.0 - 2 * rows, mu[self._pieces], units[self._pieces]
        self._rho = control.rho if isinstance(control.rho, float) else rho[self._pieces]
        self._groups = control.groups and control.groups.of(self._pieces)
        if control.groups is not None:
            self._mu, self._prices = 0 * self._mu, control.groups.prices(control.mu)
            self._held = control.groups.sums(self._fixed**2)
        self._low, self._measures = low[is_free], control.measures[self._pieces]
        self._width = np.minimum(high[is_free] - self._low, 1e30 * margin * units)
        self._inside = np.minimum(margin * units, self._width / 2)
        self.size = float(self._comm.allreduce((self._inside / units).max(initial=0), op=MPI.MAX))
        self._measure = self._integral(np.ones_like(self._low))

    def begin(self, z: Array, weight: float, nearness: float = 1) -> None:
        """Set ν, and the parts of this control, but for a share of the margin."""
        inside = nearness * self._inside
        above = np.clip(self._sign * z[self._pieces] - self._low, inside, self._width - inside)
        # y − l and h − y are kept apart from y, which would lose them to round-off near a bound.
        self.gaps = np.array([above, self._width - above])
        self.weight, self._multipliers = weight, weight / self.gaps

    @property
    def gap(self) -> float:
        """About how much the barrier raises J."""
        return self.weight * self._measure

    @property
    def is_spent(self) -> bool:
        """Whether ν is so far below ρy² that the smoothed projection is the true one."""
        return self.weight <= 1e-12 * self._control.price * self._control.density * self.size**2

    def control(self, gaps: Array) -> Array:
        """Return z."""
        return self._fixed + self._by_piece(self._sign * (self._low + gaps[0]))

    def rise(self, gaps: Array) -> float:
        """Return by how much the cost of the control, with its barrier, is higher at `gaps`."""
        y, dy = self._low + self.gaps[0], gaps[0] - self.gaps[0]
        barrier = np.log(gaps / self.gaps).sum(axis=0)
        rise = self._integral((self._rho * (y + dy / 2) + self._mu) * dy - self.weight * barrier)
        if self._groups is not None:
            squares = self._groups.sums((2 * y + dy) * dy)
            rise += np.sum(self._prices * squares / (self._lengths(y) + self._lengths(y + dy)))
        return rise

    def linearise(self, p_mean: Array) -> tuple[Array, Array, Any]:
        """Return (z, gain, along) such that Newton's next control is z less its `change`."""
        y, (above, below) = self._low + self.gaps[0], self.gaps
        self._curvature = self._rho + (self._multipliers / self.gaps).sum(axis=0)
        self._slope = self._rho * y + self._mu + self.weight / below - self.weight / above
        self._gain, along = 1 / self._curvature, None
        if (groups := self._groups) is not None:
            self._slope += y * (self._prices / self._lengths(y))[groups.numbers]
            self._gain, self._along = groups.inverse(y, self._curvature, self._prices, self._held)
            along = self._by_piece(self._sign * self._along)
        self._drift = -self._response(self._slope + self._sign * p_mean[self._pieces])
        z = self._fixed + self._by_piece(self._sign * (y + self._drift))
        return z, self._by_piece(self._gain), along

    def change(self, dp_mean: Array) -> Array:
        """Return Newton's δy."""
        return self._drift + self.answer(dp_mean)

    def answer(self, dp_mean: Array) -> Array:
        """Return the part of that which δp̄ causes."""
        return -self._response(self._sign * dp_mean[self._pieces])

    def slope(self, dy: Array) -> float:
        """Return the derivative of the cost along δy."""
        return self._integral(self._slope * dy)

    def square(self, dy: Array) -> float:
        """Return the second derivative that Newton's method takes for it."""
        square = self._integral(dy**2 / self._gain)
        if self._groups is not None:
            y = self._low + self.gaps[0]
            lengths = self._lengths(y)
            square -= np.sum(self._prices / lengths * (self._groups.sums(y * dy) / lengths) ** 2)
        return square

    def moved(self, dy: Array) -> Array:
        """Return the gaps after this change. Each part stops short of its bound on its own."""
        moves = np.array([dy, -dy])
        pushed = np.maximum(self.weight - self._multipliers * moves, self.weight)
        return self.gaps + moves / _excess(self.gaps, moves, self.weight / pushed).max(axis=0)

    def advance(self, dy: Array, length: float) -> None:
        """Take this share of Newton's step. The multipliers take all of theirs."""
        multipliers = self._multipliers
        change = (self.weight - multipliers * np.array([dy, -dy])) / self.gaps - multipliers
        self.gaps = self.moved(length * dy)
        central = self.weight / (self.gaps * multipliers)
        self._multipliers = multipliers + change / _excess(multipliers, change, central)

    def _response(self, slopes: Array) -> Array:
        """Apply the inverse of the cost's second derivative."""
        if (groups := self._groups) is None:
            return self._gain * slopes
        return self._gain * slopes + self._along * groups.sums(self._along * slopes)[groups.numbers]

    def _lengths(self, y: Array) -> Array:
        """Return r of each group, or 1 for one in which nothing can move."""
        assert self._groups is not None
        squares = self._groups.sums(y**2) + self._held
        return np.sqrt(np.where(squares > 0, squares, 1))

    def _by_piece(self, values: Array) -> Array:
        return np.bincount(self._pieces, values, self._count).astype(float)

    def _integral(self, values: Array) -> float:
        return float(self._comm.allreduce(np.sum(self._measures * values)))


def _excess(values: Array, change: Array, central: Array) -> Array:
    """Return by what to divide a change, so that it leaves the share `central` of each value.

    That share makes a gap times its new multiplier ν, so a part that overshoots lands on the
    central path, and does not jam the next step. Any value may be halved.
    """
    return np.asarray(np.maximum(1, -change / ((1 - np.minimum(central, 0.5)) * values)))
