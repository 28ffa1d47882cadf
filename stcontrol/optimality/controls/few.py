"""The penalty of the few unknowns y, as dense arrays on all ranks."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from mpi4py import MPI
from numpy.typing import NDArray

from ..unknowns import Array
from .directional import Directional
from .groups import Groups
from .penalty import Penalty

MOST_UNKNOWNS = 4_000
"""The work of a dense block grows with their cube. More amplitudes are projected, as a field is."""
_DEPENDENT = 1e-12  # Columns of B whose Gram matrix has so small an eigenvalue count as one.
_PRESSING = 1e-9  # Of 2μ. A smaller excess over that may be round-off, and make the signs cycle.


class Schedule(NamedTuple):
    """The ends of some intervals, and a row of amplitudes for each."""

    times: Array
    amplitudes: Array


def resampled(schedules: Sequence[Schedule] | None, operators: Sequence[Any]) -> Array | None:
    """Return y with the means of some schedules in these operators' intervals, if they suit."""
    if [k.amplitudes.shape[1] for k in schedules or ()] != [k.shape[1] for k in operators]:
        return None
    tables = [np.zeros((0, 1))]
    for (times, amplitudes), operator in zip(schedules or (), operators, strict=True):
        if np.array_equal(times, operator.times):
            tables.append(amplitudes)
            continue
        sums = np.cumsum(np.diff(times)[:, None] * amplitudes, axis=0)
        at_ends = [np.interp(operator.times, times, np.append(0, k)) for k in sums.T]
        tables.append((np.diff(at_ends) / np.diff(operator.times)).T)
    return np.concatenate([k.ravel() for k in tables])


def least_change(loads: Any, is_free: NDArray[np.bool_], wanted: Array, comm: MPI.Comm) -> Array:
    """Return the least δp at the free nodes with Bᵀδp = `wanted`, given the owned rows of B."""
    loads = scipy.sparse.diags_array(1.0 * is_free) @ loads
    gram = comm.allreduce(loads.T @ loads)
    sizes = np.where(gram.diagonal() > 0, gram.diagonal(), 1)
    factors = scipy.sparse.linalg.splu(
        (gram + scipy.sparse.diags_array(_DEPENDENT * sizes)).tocsc()
    )
    return np.asarray(loads @ factors.solve(wanted))


@dataclass(frozen=True)
class Few:
    """An unknown with the paper's penalty has the group −1. `extents` are the groups' √W."""

    comm: MPI.Comm
    measures: Array
    rho: Array
    mu: Array
    lower: Array
    upper: Array
    groups: NDArray[np.integer]
    extents: Array

    @classmethod
    def of(cls, penalty: Penalty, pieces: Any) -> "Few":
        """Return that of some pieces, which the first rank owns."""
        mu, groups, extents = penalty.mu, np.array(-1), np.array(0.0)
        if isinstance(penalty, Directional):
            own = penalty.groups
            mu = np.where(penalty.is_plain, mu, own.means(mu)[own.numbers])
            groups = np.where(penalty.is_plain, -1, own.numbers)
            extents = np.sqrt(own.extents)[own.numbers]
        data = penalty.measures, penalty.rho, mu, *penalty.bounds, groups, extents
        arrays = [np.broadcast_to(k, len(penalty.measures))[pieces] for k in data]
        return cls(penalty.comm, *penalty.comm.bcast(arrays))

    def of_pieces(self, pieces: Any) -> "Few":
        """Return that of some of its unknowns, which may repeat."""
        return Few(self.comm, *(getattr(self, k.name)[pieces] for k in fields(self)[1:]))

    def norms(self, y: Array) -> Array:
        """Return for each unknown r of its group."""
        return np.sqrt(np.bincount(self.groups + 1, self.measures * y**2))[self.groups + 1]

    def proximal(self, y: Array, gradient: Array, curvatures: Array, eta: float) -> Array:
        """Return the minimum of the penalty with μ + η, plus a parabola around y.

        That has this gradient, and in each group the largest of these curvatures.
        """
        most = np.zeros(self.groups.max() + 2)
        np.maximum.at(most, self.groups + 1, curvatures / self.measures)
        most = most[self.groups + 1]
        penalty = replace(self, rho=self.rho + most, mu=self.mu + eta).penalty()
        return penalty.project(gradient / self.measures - most * y)

    def penalty(self) -> Penalty:
        """Return the same, as each rank's own."""
        data = MPI.COMM_SELF, self.measures, self.rho, self.mu, (self.lower, self.upper)
        if (self.groups < 0).all():
            return Penalty(*data)
        _, firsts, numbers = np.unique(self.groups, return_index=True, return_inverse=True)
        groups = Groups(MPI.COMM_SELF, numbers, self.measures, self.extents[firsts] ** 2)
        return Directional(*data, groups)

    def is_held(self, y: Array) -> NDArray[np.bool_]:
        """Return which unknowns lie at a kink."""
        return np.asarray((y <= self.lower) | (y >= self.upper) | ((y == 0) & (self.mu > 0)))

    def first_signs(self, y: Array, gradient: Array, *, has_budget: bool) -> Array:
        """Return an orthant that holds y. It has a zero for an unknown whose |y| does not count."""
        wanted = np.where(y != 0, y, -gradient)
        signs = np.where((self.lower >= 0) | ((self.upper > 0) & (wanted >= 0)), 1.0, -1.0)
        return np.asarray(signs * ((self.groups < 0) & ((self.mu > 0) | has_budget)))

    def within(self, signs: Array, is_off: NDArray[np.bool_]) -> tuple[Array, Array]:
        """Return the bounds within an orthant, with some unknowns held at zero."""
        lower = np.where((signs > 0) | is_off, np.maximum(self.lower, 0), self.lower)
        return lower, np.where((signs < 0) | is_off, np.minimum(self.upper, 0), self.upper)

    def wrong_signs(self, y: Array, signs: Array, pressures: Array, eta: float) -> Any:
        """Return which unknowns would go on beyond zero, given the multipliers of their bounds."""
        may_pass = np.where(signs > 0, self.lower < 0, self.upper > 0)
        kink = 2 * (1 + _PRESSING) * (self.mu + eta) * self.measures
        return (y == 0) & may_pass & (-signs * pressures > kink)
