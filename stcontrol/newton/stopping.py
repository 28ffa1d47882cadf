"""When Newton has converged."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ..errors import InputError
from ..optimality.constraints.budget import spent
from ..optimality.unknowns import Array, Unknowns
from .interface import System, force_of_the_control, residual_norms
from .settings import SETTINGS


@dataclass(frozen=True)
class Error:
    """How far an iterate is from a solution.

    `relative` is the paper's relative residual. `excess` is at most 1 for a solution. With the
    adjoint equation times `weight`, both equations have the same tolerance.
    """

    relative: float
    excess: float
    weight: float

    @property
    def converged(self) -> bool:
        """Whether the iterate counts as a solution."""
        return self.excess <= 1


class Unmet(NamedTuple):
    """What the constraints lack, each over its tolerance. `gap` is the bounds' complementarity."""

    violation: float = 0.0
    gap: float = 0.0
    budget: float = 0.0


def allowed_violation(rtol: float) -> float:
    """Return by which share of its range the state may break a bound."""
    return SETTINGS.violation * max(rtol, SETTINGS.tightest_constraint)


class StoppingTest:
    """The paper's test, ‖(state, adjoint/√ρ)‖ ≤ rtol × the same at the cold start, with a guard.

    One equation can dominate that norm by many orders, the adjoint for small ρ and the state for
    fast diffusion, and hide that the other is not solved. So each is also tested on its own.

    The cold start may be far from every likely state, as after a violent warm-up. So that test
    also looks at the signal: the control's force, and the distance that is left to the target.
    """

    def __init__(self, system: System, rtol: float) -> None:
        self._system = system
        self.rtol = rtol
        self.violation = allowed_violation(rtol)
        self._root_rho = math.sqrt(system.control.effective_rho * system.peak)
        cold = residual_norms(system.cold_residual, system)
        self._reference = self._paper_norm(cold)
        if math.isinf(self._reference):
            raise InputError("problem: the squares of its data overflow. Use other units.")
        self._weight = max(system.weight, system.peak)
        target = Unknowns.of(residual_norms(Unknowns(0.0, system.pull).array(), system)).adjoint
        forcing = Unknowns.of(cold).state + target / system.duration / self._weight
        self._data = Unknowns(forcing, target).array()
        squares = system.comm.allreduce(system.masses @ system.masses)
        self._load_of_a_distance = math.sqrt(self._weight * squares / system.volume)
        self._has_signal = True
        self._floor = np.zeros(len(cold))

    def __call__(self, residual: Array) -> Error:
        """Judge the system's iterate, whose residual is given."""
        defects = residual_norms(residual, self._system)
        if not np.isfinite(defects).all():
            return Error(math.inf, math.inf, 1 / self._root_rho)
        if not defects.any():
            return Error(0, 0, 1 / self._root_rho)
        reference = self._reference + self._of_the_bounds() / self._root_rho
        reference = reference or self._paper_norm(
            np.array(force_of_the_control(self._system)) + defects
        )
        overall = self.rtol * reference * Unknowns(1, self._root_rho).array()
        own = max(SETTINGS.slack * self.rtol, SETTINGS.tightest) * self._sizes()
        tolerances = np.maximum(np.where(own > 0, np.minimum(overall, own), overall), self._floor)
        relative = self._paper_norm(defects) / reference
        state, adjoint = Unknowns.of(tolerances)
        return Error(relative, math.hypot(*defects / tolerances), state / adjoint)

    def unmet(self) -> Unmet:
        """Judge the constraints at the system's iterate."""
        system, found = self._system, Unmet()
        rtol = max(self.rtol, SETTINGS.tightest_constraint)
        if (bounds := system.bounds) is not None:
            g, ranges = bounds.excess(u := system.iterate.u), bounds.ranges(u)
            most = system.comm.allreduce(np.max(g / ranges, initial=0), op=MPI.MAX)
            gap = bounds.integral(
                bounds.multipliers(u)
                * np.maximum(np.abs(g) - SETTINGS.least_slack * self.violation * ranges, 0)
            )
            size = gap and rtol * max(system.magnitude, SETTINGS.noise * system.scale)
            found = Unmet(
                float(most / self.violation), gap / size if size else math.inf if gap else 0.0
            )
        if (budget := system.budget) is not None:
            miss = (
                spent(system.control.penalty, system.iterate.z) / budget.limit - 1
            ) / self.rtol + 1
            found = found._replace(budget=abs(miss) if budget.multiplier else max(miss, 0))
        return found

    def ignore_the_signal(self) -> None:
        """Measure against the data alone, because what is left of the signal is round-off."""
        self._has_signal = False

    def accept(self, residual: Array) -> None:
        """Let this residual pass, because the offset leaves no digits with which to lower it."""
        self._floor = 2 * residual_norms(residual, self._system)

    def _of_the_bounds(self) -> float:
        """Return the norm of their load, if it were spread evenly. No datum tells its size."""
        if (bounds := (system := self._system).bounds) is None or bounds.is_idle:
            return 0.0
        sizes = np.broadcast_to(system.sizes, len(system.masses))[bounds.nodes]
        mean = bounds.integral(sizes * bounds.multipliers(system.iterate.u)) / system.volume
        return mean * self._load_of_a_distance * math.sqrt(system.volume / self._weight)

    def _sizes(self) -> Array:
        """Return the size of the terms of each equation."""
        system, (force, feedback) = self._system, force_of_the_control(self._system)
        with np.errstate(all="ignore"):
            decrement = system.lagrangian.decrement_at(system.iterate.u)
        distance = self._load_of_a_distance * math.sqrt(2 * decrement)
        distance += feedback
        signal = Unknowns(force + distance / system.response_time / self._weight, distance)
        most = Unknowns(1, SETTINGS.adjoint_data).array() * signal.array() * self._has_signal
        data = np.where(most > 0, np.minimum(self._data, most), self._data)
        return np.asarray(data + Unknowns(force, distance).array())

    def _paper_norm(self, row: Array) -> float:
        state, adjoint = Unknowns.of(row)
        return math.hypot(state, adjoint / self._root_rho)
