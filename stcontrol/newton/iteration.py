"""Semismooth Newton with inexact linear solves."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Generic, TypeVar

import numpy as np

from ..optimality.unknowns import Array, Unknowns
from ..progress import Step
from .interface import Condensed, Linearisation, System, norms
from .settings import SETTINGS
from .step_length import across_kinks, within_linearisation
from .stopping import StoppingTest, Unmet

S = TypeVar("S", bound=System)


class OutOfSteps(Exception):
    """The limit on the number of steps is reached."""


class RoundOff(Exception):
    """The residual has stalled and the steps no longer change the iterate."""


class Newton(Generic[S]):
    """The state of Newton's method on one mesh. It begins with `begin` or `restart`.

    The iterate itself lives in `system`. `report` is called after each step, and `say` with
    other news. `candidates` are iterates and true states, to turn to if no solution is found.
    It `takes_programs` for the few unknowns until those have stalled once.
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
        self.system = system
        self.test = StoppingTest(system, rtol)
        self.say = say
        self.history: list[Step] = []
        self.linear_failure: str | None = None
        self.candidates: list[Any] = []
        self.is_cold = False
        self.takes_programs = True
        self._matrix = matrix
        self._max_steps = max_steps
        self._report = report
        self._weight = 1.0
        self._earlier: Array | None = None
        self._keeps_matrix = False

    @property
    def is_close(self) -> bool:
        """Whether the last step would have changed the state but little."""
        return self.change <= SETTINGS.far

    @property
    def is_solved(self) -> bool:
        """Whether the equations hold, and the constraints too."""
        return self.error.converged and max(self.unmet()) <= 1

    @property
    def keeps_bounds(self) -> bool:
        """Whether the equations and the state's bounds hold."""
        return self.error.converged and max(self.unmet()._replace(budget=0.0)) <= 1

    def unmet(self) -> Unmet:
        """Judge the constraints."""
        return self.test.unmet()

    def begin(self, start: Callable[[S], Array] | None) -> None:
        """Move to `start`, or to the cold start if that is exact or `start` overflows."""
        system = self.system
        self.is_cold = start is None or system.is_solved_cold
        if start is not None and not self.is_cold:
            self.restart(start(system))
            self.is_cold = not math.isfinite(self.error.excess)
        if self.is_cold:
            self.restart(system.cold_start)
        if self._earlier is not None:
            change = self.size(system.iterate.values - self._earlier)
            self._is_settled = change < SETTINGS.reuse_change * self.size(self._earlier)

    def restart(self, values: Array) -> None:
        """Continue from `values`."""
        self.change = 0.0
        self._is_settled = False
        self._move_to(values)

    def refresh(self, values: Array | None = None) -> None:
        """Go on after the multipliers have changed, from the iterate or from `values` near it."""
        self._is_settled &= self.system.bounds is None or self.system.bounds.is_idle
        self._move_to(self.system.iterate.values if values is None else values)

    @contextmanager
    def limited(self, share: float) -> Iterator[None]:
        """Allow only this share of the steps that are left."""
        most = self._max_steps
        self._max_steps = len(self.history) + math.ceil(share * (most - len(self.history)))
        try:
            yield
        finally:
            self._max_steps = most

    def reuse(self) -> None:
        """Get ready for one more solve of a system that changes a little, with the same matrix."""
        self._keeps_matrix = True
        self.history.clear()

    def finish(self) -> None:
        """End a solve. Unless it is to be reused, the matrix gives its memory back."""
        if (
            self._keeps_matrix
            and self.error.converged
            and (self.history or self._earlier is not None)
        ):
            self._earlier = self.system.iterate.values
        else:
            self.free()

    def free(self) -> None:
        """Give back the memory of the matrix and the multigrid."""
        self._matrix.free()
        self._earlier = None

    def follow_on(self, history: Sequence[Step]) -> None:
        """Put the steps of an earlier call first. They do not count against the limit."""
        self.history[:0] = history
        self._max_steps += len(history)

    def iterate(self, patience: int, *, shortest: float = 0) -> None:
        """Take steps until convergence, or until `patience` steps have not halved the error.

        A step below the length `shortest` ends them too.
        """
        best = self.error.excess
        waited = 0
        while not self.error.converged and waited < patience:
            direction, length = self._step()
            if not length or length < shortest:
                return
            waited += 1
            if self.error.excess < best / 2:
                best, waited = self.error.excess, 0
            if waited and not self.error.converged:
                self.allow_for_round_off(direction, has_waited=waited >= 2)

    def find_adjoint(self) -> None:
        """Take steps in p alone, for an exact state. An unstable one would amplify their errors."""
        best = math.inf
        while not self.error.converged and self.error.excess < best / 2:
            best = self.error.excess
            right = Unknowns(0.0, Unknowns.of(self.residual).adjoint).array()
            dp = Unknowns.of(self.direction(right, self._forcing(), (1.0, 0.0))).adjoint
            self.advance(Unknowns(0.0, dp).array(), float(not self.linear_failure), "semismooth")

    def step(self) -> float:
        """Take one plain step, and return its length."""
        return self._step()[1]

    def direction(
        self,
        residual: Array,
        rtol: float,
        damping: tuple[float, float] | None = None,
        slack: Array | None = None,
    ) -> Array:
        """Solve the system that is linearised at the iterate. See `Linearisation`.

        By default the curvature is kept positive far from a solution, to head for a minimum.
        """
        self.check_steps()
        damping = damping or (float(not self.is_close), 0.0)
        drift = max(self.error.weight / self._weight, self._weight / self.error.weight)
        if self._is_settled and slack is None and drift < SETTINGS.reuse_weight:
            self._matrix.follow_sets()
        else:
            self._weight = self.error.weight
            self._matrix.assemble(self._weight, damping, slack)
        right = -residual * Unknowns(1, self._weight).array()
        insist = slack is None or damping[0] == 1  # The descent has more damping to turn to.
        found = self._matrix.solve(right, rtol, insist=insist)
        direction, self._iterations, self.linear_failure = found
        return direction

    def check_steps(self) -> None:
        """Raise if no step is left."""
        if len(self.history) >= self._max_steps:
            raise OutOfSteps

    def condensed(self, pieces: Any, kept: float, *, has_field: bool) -> Condensed:
        """Linearise at the iterate, with this share of the curvature that has no sign."""
        self._weight, self._is_settled = self.error.weight, False
        self._matrix.assemble(self._weight, (1 - kept, 0.0), None)
        return self._matrix.condensed(pieces, kept, has_field=has_field)

    def correction(self, defect: Array, rtol: float) -> Array | None:
        """Return the change that removes this defect of the state equation, by the last matrix."""
        right = Unknowns(-defect, 0.0).array()
        found, iterations, failure = self._matrix.solve(right, rtol, insist=False, again=True)
        self._iterations += iterations
        return None if failure else found

    def advance(self, direction: Array, length: float, kind: str) -> bool:
        """Take and record a step. Return false, and stay, if it failed or overflowed."""
        system = self.system
        start = system.iterate.values
        before = self.error.excess
        if length:
            self._move_to(start + length * direction)
        if not length or not math.isfinite(self.error.excess):
            length = 0.0
            self._move_to(start)
        else:
            size = self.size(system.iterate.values)
            self.change = self.size(direction) / size if size else 0.0
        # The matrix stays if two more steps at the rate of this one will do.
        rate = self.error.excess / (before or 1) if kind == "semismooth" and length == 1 else 1
        is_fast = rate < SETTINGS.reuse_rate and self.error.excess * rate**2 <= 1
        is_same = system.bounds is None or system.bounds.is_held
        self._is_settled = is_fast and is_same and self.change < SETTINGS.reuse_change
        self.record(length, kind)
        return length > 0

    def record(self, length: float, kind: str, iterations: int | None = None) -> None:
        """Note the step that has led to the iterate. The iterations are by default the last."""
        iterations = self._iterations if iterations is None else iterations
        sets = self.system.control.penalty.set_sizes(self.system.iterate.z)
        self.history.append(Step(self.error.relative, iterations, length, kind, sets))
        self._report(self)

    def _step(self) -> tuple[Array, float]:
        direction, length = self.direction(self.residual, self._forcing()), 0.0
        if not self.linear_failure:
            direction = self.system.restrained(direction)
            length = across_kinks(self.system, direction)
            length = within_linearisation(self.system, direction, length)
        return direction, length * self.advance(direction, length, "semismooth")

    def _forcing(self) -> float:
        """Return the linear solver's tolerance. It falls with the error, for a superlinear end."""
        excess = self.error.excess
        needed = max(excess * self.test.rtol, SETTINGS.oversolving / (excess or 1))
        return min(max(needed, SETTINGS.tightest_forcing), SETTINGS.loosest_forcing)

    def _move_to(self, values: Array) -> None:
        self.system.move_to(values)
        self.residual = self.system.residual()
        self.error = self.test(self.residual)

    def size(self, values: Array) -> float:
        """Return the norm of their u."""
        return float(Unknowns.of(norms(values, self.system)).state)

    def allow_for_round_off(self, direction: Array, has_waited: bool) -> None:
        """Ask no more of the residual than the digits hold, after a step that did not lower it."""
        system = self.system
        step, size = (norms(k, system) for k in (direction, system.iterate.values))
        offset = self.size(system.origin)
        if self.change <= SETTINGS.still:
            self.test.ignore_the_signal()
        is_lost = SETTINGS.large_offset * Unknowns.of(size).state < offset
        is_lost &= Unknowns.of(step).state <= SETTINGS.offset_noise * offset
        # Where the offset is the solution itself, the unknowns are nothing but its round-off.
        noise = Unknowns(1, system.weight * system.response_time).array() * offset
        is_noise = np.maximum(step, size) <= SETTINGS.round_off * noise
        if is_lost and np.all(is_noise | (step <= SETTINGS.noisy_step * size)):
            self.test.accept(self.residual)
        self.error = self.test(self.residual)
        if has_waited and not self.error.converged and np.all(step <= SETTINGS.round_off * size):
            raise RoundOff
