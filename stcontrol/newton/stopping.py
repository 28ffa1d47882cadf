"""When Newton has converged."""

import math
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from firedrake.assemble import get_assembler

from ..errors import InputError
from ..optimality.system import Array, System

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
        self._root_rho = math.sqrt(system.problem.rho)
        self._reference = self._paper_norm(system.norms(system.cold_residual))
        if math.isinf(self._reference):
            raise InputError("problem: the squares of its data overflow. Use other units.")
        target = system.norms(system.load)[1]
        self._data = np.array([system.norms(system.cold_residual)[0], target])
        self._data[0] += target / system.domain.lengths[-1] / max(system.forms.attention, 1)
        (u, _), (v, q) = system.iterate, fd.TestFunction(system.space)
        dx = system.forms.dx_mean
        self._coupling = get_assembler(system.control * v * dx + system.forms.observation(u, q, dx))
        self._terms = fd.Cofunction(system.space.dual())

    def __call__(self, residual: Array) -> Error:
        """Judge the system's iterate, whose residual is given."""
        norms = self._system.norms(residual)
        if not np.isfinite(norms).all():
            return Error(math.inf, math.inf, 1 / self._root_rho)
        if not norms.any():
            return Error(0, 0, 1 / self._root_rho)
        self._coupling.assemble(tensor=self._terms)
        sizes = self._data + self._system.norms(self._terms.dat.data_ro)
        overall = self.rtol * self._reference * np.array([1, self._root_rho])
        own = max(_SLACK * self.rtol, _TIGHTEST) * sizes
        tolerances = np.where(own > 0, np.minimum(overall, own), overall)
        relative = self._paper_norm(norms) / self._reference
        excess = math.hypot(*(norms / tolerances))
        return Error(relative, excess, tolerances[0] / tolerances[1])

    def _paper_norm(self, norms: Array) -> float:
        return math.hypot(norms[0], norms[1] / self._root_rho)
