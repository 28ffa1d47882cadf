"""Semismooth Newton with inexact linear solves."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ..backend.phases import phase
from ..linear.solver import LinearResult, LinearSolver
from ..optimality.coefficients import HUGE, NO_FLOORS
from ..optimality.jacobian import Jacobian
from ..optimality.system import Array, System
from ..results.sets import set_sizes
from ..results.solution import Step
from .step_length import StepLength
from .stopping import StoppingTest

# While a step changes u by more than this share, the iterate is far from a solution.
_FAR = 0.05
_LITTLE_DRIFT = 2
_ROUND_OFF = 1e-12


class OutOfSteps(Exception):
    """The limit on the number of steps is reached."""


class RoundOff(Exception):
    """The residual has stalled and the steps no longer change the iterate."""


class Newton:
    """The state of Newton's method on one mesh. It begins with `restart`.

    The iterate itself lives in `system`. `report` is called after each step.
    """

    def __init__(
        self,
        system: System,
        linear_solver: LinearSolver,
        rtol: float,
        max_steps: int,
        report: Callable[["Newton"], None],
    ) -> None:
        self.system, self.linear_solver = system, linear_solver
        self.jacobian = Jacobian(system)
        self.test = StoppingTest(system, rtol)
        self.step_length = StepLength(system)
        self.history: list[Step] = []
        self.linear_failure: str | None = None
        self._max_steps, self._report = max_steps, report
        self._weight, self._has_matrix = 1.0, False

    def restart(self, values: Array, *, far: bool = False) -> None:
        """Continue from `values`."""
        self.change = math.inf if far else 0.0
        self._is_settled = False
        self._move_to(values)

    def keep_matrix_from(self, values: Array | None) -> None:
        """Let the first step use the last matrix, if that belongs to nearby `values`."""
        if self._has_matrix and values is not None:
            change, size = (self.system.norms(k)[0] for k in (self.system.values - values, values))
            self._is_settled = bool(change < 4 * _FAR * size)

    def free(self) -> None:
        """Give back the memory of the matrix and the multigrid."""
        self.linear_solver.close()
        self.jacobian.free()
        self._has_matrix = False

    def follow_on(self, history: Sequence[Step]) -> None:
        """Put the steps of an earlier call first. They do not count against the limit."""
        self.history[:0] = history
        self._max_steps += len(history)

    def iterate(self, patience: int, *, shortest: float = 0, causal: bool = False) -> None:
        """Take steps until convergence, or until `patience` steps have not halved the error.

        The line search may not cut a step below `shortest`. For `causal` see `direction`.
        """
        best, waited = self.error.excess, 0
        while not self.error.converged and waited < patience:
            # The forcing term falls with the error, for a superlinear end, but never oversolves,
            # nor asks for more than GMRES can give in floating point.
            forcing = max(self.error.excess * self.test.rtol, 0.1 / self.error.excess, 1e-7)
            linear = self.direction(self.residual, min(1e-3, forcing), causal=causal)
            length = 0.0
            if not linear.failure:
                length = max(self.step_length.across_kinks(), shortest)
                length = self.step_length.within_linearisation(length)
            if not self.advance(linear, length, "semismooth"):
                return
            best, waited = (
                (self.error.excess, 0) if self.error.excess < best / 2 else (best, waited + 1)
            )
            if waited >= 2 and not self.error.converged and self._is_negligible(linear.values):
                raise RoundOff

    def direction(self, residual: Array, rtol: float, *, causal: bool) -> LinearResult:
        """Solve the linearised system for the system's iterate and gain.

        Far from a solution the curvature χ − R″(u) p is kept positive, so that steps head for a
        minimum. `causal` then also caps the growth rate −R′(u) at 1/T. Such steps carry the state
        forward in time as a Picard iteration does, where the exact matrix is close to singular.
        """
        if len(self.history) >= self._max_steps:
            raise OutOfSteps
        floors = NO_FLOORS
        if self.change > _FAR:
            floors = (-1 / self.system.domain.lengths[-1] if causal else -HUGE, 0.5)
        if self._is_settled and 0.5 < self.error.weight / self._weight < 2:
            matrix, similar = self.jacobian.follow_sets(), self.jacobian.drift < _LITTLE_DRIFT
        else:
            self._weight, self._has_matrix = self.error.weight, True
            matrix, similar = self.jacobian.assemble(self._weight, floors), False
        right = -residual * [1, self._weight]
        linear = self.linear_solver.solve(matrix, right, rtol, similar=similar)
        self.linear_failure = linear.failure
        self.step_length.aim(linear.values)
        return linear

    def advance(self, linear: LinearResult, length: float, kind: str) -> bool:
        """Take and record a step. Return false, and stay, if it failed or overflowed."""
        start, before = self.system.values, self.error.excess
        if length:
            self._move_to(start + length * linear.values)
        if not length or not math.isfinite(self.error.excess):
            length = 0.0
            self._move_to(start)
        else:
            size = self.system.norms(self.system.values)[0]
            self.change = self.system.norms(linear.values)[0] / size if size else 0.0
        # A matrix keeps about the rate of its first step. It stays if two more such steps will do.
        rate = self.error.excess / before if kind == "semismooth" and length == 1 else 1
        self._is_settled = (
            rate < 0.1 and self.change < 4 * _FAR and self.error.excess * rate**2 <= 1
        )
        system = self.system
        sets = set_sizes(
            system.control.dat.data_ro, system.forms.constraints.bounds, system.domain.comm
        )
        self.history.append(Step(self.error.relative, linear.iterations, length, kind, sets))
        self._report(self)
        return length > 0

    @phase("residuals")
    def _move_to(self, values: Array) -> None:
        self.system.move_to(values)
        self.residual = self.system.residual()
        self.error = self.test(self.residual)

    def _is_negligible(self, direction: Array) -> bool:
        sizes = self.system.norms(self.system.values)
        return bool(np.all(self.system.norms(direction) <= _ROUND_OFF * sizes))
