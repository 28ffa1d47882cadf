"""Newton steps along a path of smoothed projections, which lead to a good start.

For small ρ the projection is almost a jump, and semismooth Newton finds only a few cells of the
inactive sets in each step. A logarithmic barrier of weight ν rounds the kinks. With z = y₊ − y₋
and each part within bounds l < y < h, the projection becomes, piece by piece,

    ρ y + μ ± p̄ − α + β = 0,     α (y − l) = ν,     β (h − y) = ν.

Eliminating y, α and β leaves Newton's matrix with another gain, so the linear solver is the same.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI

from ..optimality.unknowns import Array, Unknowns
from .interface import System
from .iteration import Newton
from .step_length import within_linearisation

_REDUCTION = 0.2
_END_OF_PATH = 1e-10


@dataclass(frozen=True)
class Path:
    """One way to follow the path.

    `start` scales the first ν. It falls once a step changes the iterate by less than `closeness`,
    and the path is lost if that takes `patience` steps. A step may use up the share `reach` of
    the way to a bound. For `causal` see `Newton.direction`.
    """

    start: float = 1
    closeness: float = 0.2
    patience: int = 15
    reach: float = 0.9
    causal: bool = False


class _Parts:
    """The path's own unknowns, with an entry for each part of a piece's control that may move."""

    def __init__(self, system: System, path: Path) -> None:
        self._reach = path.reach
        control = system.control
        self._rho, self._comm = control.rho, control.comm
        mu, a, b = (np.broadcast_to(k, len(system.z)) for k in (control.mu, *control.bounds))
        low, high = np.maximum([a, -b], 0), np.maximum([b, -a], 0)
        is_free = low < high
        self._fixed = np.where(a == b, a, 0)
        rows, self._pieces = np.nonzero(is_free)
        self._sign, self._mu = 1.0 - 2 * rows, mu[self._pieces]
        self._low, high = low[is_free], high[is_free]

        # A control of size state / time moves the state by its own size.
        time, state = system.response_time, _state_size(system)
        width = np.minimum(high - self._low, 1e30 * state / time)
        above = np.minimum(state / time, width / 2)
        largest = self._largest
        adjoint = state * time * max(system.attention, 1)
        adjoint += self._rho * largest(self._low + above) + largest(self._mu)
        self.weight = path.start * largest(above) * adjoint
        # Once ν is far below ρy², the smoothed projection is the true one.
        least = self._comm.allreduce(above.min(initial=np.inf), op=MPI.MIN)
        self.last_weight = float(_END_OF_PATH * self._rho * max(least, 1e-3 * largest(above)) ** 2)
        # y − l and h − y are kept apart from y, which would lose them to round-off near a bound.
        self._gaps = np.array([above, width - above])
        self._multipliers = self.weight / self._gaps

    @np.errstate(all="ignore")  # A warning that is set to raise would do so on one rank.
    def linearise(self, p_mean: Array) -> tuple[Array, Array]:
        """Return (z, gain) such that Newton's next control is z − gain δp̄."""
        y, (above, below) = self._low + self._gaps[0], self._gaps
        self._gain = 1 / (self._rho + (self._multipliers / self._gaps).sum(axis=0))
        push = self.weight / below - self.weight / above
        self._defect = self._rho * y + self._mu + self._sign * p_mean[self._pieces] + push
        parts = self._sign * (y - self._gain * self._defect)
        control, gain = (np.bincount(self._pieces, k, len(p_mean)) for k in (parts, self._gain))
        return self._fixed + control, gain.astype(float)

    @np.errstate(all="ignore")
    def advance(self, dp_mean: Array, length: float) -> float:
        """Take the step, and return the share of it that the bounds held back.

        Each piece shortens its own step. One length for all would stall at the worst.
        """
        dy = -self._gain * (self._defect + self._sign * dp_mean[self._pieces])
        gaps, multipliers = np.array([dy, -dy]), self._multipliers
        change = (self.weight - multipliers * gaps) / self._gaps - multipliers
        self._multipliers = multipliers + self._allowed(multipliers, change, length) * change
        taken = self._allowed(self._gaps, gaps, length).min(axis=0)
        self._gaps = self._gaps + taken * gaps
        held_back = self._total(((length - taken) * dy) ** 2)
        return float(np.sqrt(held_back / self._total((self._low + self._gaps[0]) ** 2)))

    def lower_weight(self, length: float) -> None:
        """Move on along the path, by less after a short step."""
        products = self._multipliers * self._gaps
        mean = self._total(products) / self._comm.allreduce(products.size)
        self.weight = min(self.weight, mean) * max(_REDUCTION, (1 - length) ** 2)

    def _allowed(self, positive: Array, change: Array, length: float) -> Array:
        """Return for each entry the longest step up to `length` that keeps it well above zero."""
        return 1 / np.maximum(1 / length, -change / (self._reach * positive))

    def _largest(self, array: Array) -> float:
        return float(self._comm.allreduce(np.abs(array).max(initial=0), op=MPI.MAX))

    def _total(self, array: Array) -> float:
        return float(self._comm.allreduce(array.sum()))


def follow(path: Path, newton: Newton[Any]) -> None:
    """Follow the path from the cold start until semismooth Newton can finish, or it is lost."""
    system = newton.system
    if not system.comm.allreduce(np.count_nonzero(np.less(*system.control.bounds))):
        return
    newton.restart(system.cold_start, far=True)
    parts = _Parts(system, path)
    handover, waited = 1e-2 / newton.test.rtol, 0
    while waited < path.patience and not newton.error.converged:
        system.hold(*parts.linearise(system.p_mean))
        direction = newton.direction(system.residual(), 1e-4, causal=path.causal)
        length = 0.0 if newton.linear_failure else within_linearisation(system, direction, 1)
        if not newton.advance(direction, length, "barrier"):
            return
        held_back = parts.advance(system.control.means(Unknowns.of(direction).adjoint), length)
        waited += 1
        if newton.change < path.closeness and held_back < path.closeness / 2:
            parts.lower_weight(length)
            waited = 0
        if parts.weight < parts.last_weight:
            newton.iterate(patience=5)
            return
        if newton.error.excess < handover:
            handover, on_path = newton.error.excess / 10, system.values
            newton.iterate(patience=2)
            if not newton.error.converged:
                newton.restart(on_path)


def _state_size(system: System) -> float:
    """Return the mean size of the target plus that of the state which the data drive."""
    forcing, target = Unknowns.of(system.comm.allreduce(np.abs(system.cold_residual).sum(axis=0)))
    target /= system.attention or 1
    return float((target + system.response_time * forcing) / system.volume)
