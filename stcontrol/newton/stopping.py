"""When Newton has converged."""

import math
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..optimality.unknowns import Array, Unknowns
from .interface import System, norms

# Each equation must also hold to this many times rtol, relative to its own terms.
_SLACK = 10
# Below this the test on each equation would trip over round-off before the paper's test does.
_TIGHTEST = 1e-7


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


class StoppingTest:
    """The paper's test, ‖(state, adjoint/√ρ)‖ ≤ rtol × the same at the cold start, with a guard.

    One equation can dominate that norm by many orders, the adjoint for small ρ and the state for
    fast diffusion, and hide that the other is not solved. So each is also tested on its own.
    """

    def __init__(self, system: System, rtol: float) -> None:
        self._system, self.rtol = system, rtol
        self._root_rho, cold = (
            math.sqrt(system.control.price),
            norms(system.cold_residual, system),
        )
        self._reference = self._paper_norm(cold)
        if math.isinf(self._reference):
            raise InputError("problem: the squares of its data overflow. Use other units.")
        target = Unknowns.of(norms(system.load, system)).adjoint
        forcing = Unknowns.of(cold).state + target / system.duration / max(system.attention, 1)
        self._data = Unknowns(forcing, target).array()

    def __call__(self, residual: Array) -> Error:
        """Judge the system's iterate, whose residual is given."""
        misses = norms(residual, self._system)
        if not np.isfinite(misses).all():
            return Error(math.inf, math.inf, 1 / self._root_rho)
        if not misses.any():
            return Error(0, 0, 1 / self._root_rho)
        sizes = self._data + norms(self._system.coupling(), self._system)
        overall = self.rtol * self._reference * Unknowns(1, self._root_rho).array()
        own = max(_SLACK * self.rtol, _TIGHTEST) * sizes
        tolerances = np.where(own > 0, np.minimum(overall, own), overall)
        relative, excess = (
            self._paper_norm(misses) / self._reference,
            math.hypot(*misses / tolerances),
        )
        state, adjoint = Unknowns.of(tolerances)
        return Error(relative, excess, state / adjoint)

    def _paper_norm(self, row: Array) -> float:
        state, adjoint = Unknowns.of(row)
        return math.hypot(state, adjoint / self._root_rho)
