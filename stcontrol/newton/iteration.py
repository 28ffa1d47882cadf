"""Semismooth Newton with inexact linear solves."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import numpy as np

from ..optimality.unknowns import Array, Unknowns
from ..progress import Step
from .interface import Linearisation, System, norms
from .step_length import across_kinks, within_linearisation
from .stopping import StoppingTest

S = TypeVar("S", bound=System)

# While a step changes u by more than this share, the iterate is far from a solution.
_FAR = 0.05
_ROUND_OFF = 1e-12
# A step that changes u by less than this share, and does not halve the error, has met round-off.
_STILL = 1e-7
# A step is the offset's round-off if it is below these shares: of the offset, which a reaction may
# cube before it cancels, and of the unknowns.
_OF_THE_OFFSET, _OF_THE_UNKNOWNS = 1e-10, 1e-4
_LARGE_OFFSET = 10  # So many times u. A smaller one costs no digit.


class OutOfSteps(Exception):
    """The limit on the number of steps is reached."""


class RoundOff(Exception):
    """The residual has stalled and the steps no longer change the iterate."""


class Newton(Generic[S]):
    """The state of Newton's method on one mesh. It begins with `restart`.

    The iterate itself lives in `system`. `report` is called after each step, and `say` with
    other news. `candidates` are iterates and true states, to turn to if no solution is found.
    """

    def __init__(
        self,
        system: S,
        matrix: Linearisation,
        rtol: float,
        max_steps: int,
        report: Callable[["Newton[S]"], None] = lambda _: None,
        say: Callable[[str], None] = lambda _: None,
    ) -> None:
        self.system, self._matrix, self.test = system, matrix, StoppingTest(system, rtol)
        self.history: list[Step] = []
        self.linear_failure: str | None = None
        self.candidates: list[Any] = []
        self._max_steps, self._report, self.say = max_steps, report, say
        self._weight, self._has_matrix, self.is_cold = 1.0, False, False

    @property
    def is_close(self) -> bool:
        """Whether the last step would have changed the state but little."""
        return self.change <= _FAR

    def restart(self, values: Array) -> None:
        """Continue from `values`."""
        self.change = 0.0
        self._is_settled = False
        self._move_to(values)

    def keep_matrix_from(self, values: Array | None) -> None:
        """Let the first step use the last matrix, if that belongs to nearby `values`."""
        if self._has_matrix and values is not None:
            change, size = map(self._size, (self.system.values - values, values))
            self._is_settled = bool(change < 4 * _FAR * size)

    def free(self) -> None:
        """Give back the memory of the matrix and the multigrid."""
        self._matrix.free()
        self._has_matrix = False

    def follow_on(self, history: Sequence[Step]) -> None:
        """Put the steps of an earlier call first. They do not count against the limit."""
        self.history[:0] = history
        self._max_steps += len(history)

    def iterate(self, patience: int, *, shortest: float = 0) -> None:
        """Take steps until convergence, or until `patience` steps have not halved the error.

        A step below the length `shortest` ends them too. Far from a solution the curvature is
        kept positive, so that steps head for a minimum.
        """
        best, waited = self.error.excess, 0
        while not self.error.converged and waited < patience:
            # The forcing term falls with the error, for a superlinear end, but never oversolves,
            # nor asks for more than GMRES can give in floating point.
            forcing = max(self.error.excess * self.test.rtol, 0.1 / self.error.excess, 1e-7)
            damping = float(not self.is_close), 0.0
            direction = self.direction(self.residual, min(1e-3, forcing), damping)
            length = 0.0
            if not self.linear_failure:
                length = across_kinks(self.system, direction)
                length = within_linearisation(self.system, direction, length)
            if not self.advance(direction, length, "semismooth") or length < shortest:
                return
            best, waited = (
                (self.error.excess, 0) if self.error.excess < best / 2 else (best, waited + 1)
            )
            if waited and not self.error.converged:
                self._allow_for_round_off(direction, has_waited=waited >= 2)

    def direction(
        self, residual: Array, rtol: float, damping: tuple[float, float], slack: Array | None = None
    ) -> Array:
        """Solve the linearised system for the system's iterate and gain. See `Linearisation`."""
        if len(self.history) >= self._max_steps:
            raise OutOfSteps
        if self._is_settled and slack is None and 0.5 < self.error.weight / self._weight < 2:
            self._matrix.follow_sets()
        else:
            self._weight, self._has_matrix = self.error.weight, True
            self._matrix.assemble(self._weight, damping, slack)
        right = -residual * Unknowns(1, self._weight).array()
        insist = slack is None or damping[0] == 1  # The descent has more damping to turn to.
        direction, self._iterations, self.linear_failure = self._matrix.solve(
            right, rtol, insist=insist
        )
        return direction

    def correction(self, miss: Array, rtol: float) -> Array | None:
        """Return the change that removes this `miss` of the state equation, by the last matrix."""
        right = Unknowns(-miss, 0.0).array()
        found, iterations, failure = self._matrix.solve(right, rtol, insist=False, again=True)
        self._iterations += iterations
        return None if failure else found

    def advance(self, direction: Array, length: float, kind: str) -> bool:
        """Take and record a step. Return false, and stay, if it failed or overflowed."""
        start, before = self.system.values, self.error.excess
        if length:
            self._move_to(start + length * direction)
        if not length or not math.isfinite(self.error.excess):
            length = 0.0
            self._move_to(start)
        else:
            size = self._size(self.system.values)
            self.change = self._size(direction) / size if size else 0.0
        # A matrix keeps about the rate of its first step. It stays if two more such steps will do.
        rate = self.error.excess / before if kind == "semismooth" and length == 1 else 1
        self._is_settled = (
            rate < 0.1 and self.change < 4 * _FAR and self.error.excess * rate**2 <= 1
        )
        sets = self.system.control.set_sizes(self.system.z)
        self.history.append(Step(self.error.relative, self._iterations, length, kind, sets))
        self._report(self)
        return length > 0

    def _move_to(self, values: Array) -> None:
        self.system.move_to(values)
        self.residual = self.system.residual()
        self.error = self.test(self.residual)

    def _size(self, values: Array) -> float:
        return float(Unknowns.of(norms(values, self.system)).state)

    def _allow_for_round_off(self, direction: Array, has_waited: bool) -> None:
        """Ask no more of the residual than the digits hold, after a step that did not lower it."""
        step, size = (norms(k, self.system) for k in (direction, self.system.values))
        offset = self._size(self.system.origin)
        if self.change <= _STILL:
            self.test.ignore_the_signal()
        is_lost = _LARGE_OFFSET * Unknowns.of(size).state < offset
        is_lost &= Unknowns.of(step).state <= _OF_THE_OFFSET * offset
        if is_lost and np.all(step <= _OF_THE_UNKNOWNS * size):
            self.test.accept(self.residual)
        self.error = self.test(self.residual)
        if has_waited and not self.error.converged and np.all(step <= _ROUND_OFF * size):
            raise RoundOff
