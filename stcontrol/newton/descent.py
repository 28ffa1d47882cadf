"""Reach a solution from afar, by steps that lower a merit.

The state equation c = F(u) − B z = 0 is relaxed to r = c + D (p − λ) = 0, where D is ε times the
lumped mass and λ an estimate of p. So the state may use a free force at the price 1/ε. With the
`barrier` in J, Newton's direction for that system is one of descent for

    M = J − λᵀc + ½ cᵀD⁻¹c + ½ rᵀD⁻¹r.

A stage lowers M until what is left to gain is less than what ε and the barrier's ν distort. The
next has λ = p, and a smaller ε or ν.
"""

import math
from collections import deque
from typing import Any

import numpy as np

from ..optimality.unknowns import Array, Unknowns
from .barrier import Barrier
from .interface import System
from .iteration import Newton
from .true_states import TrueStates

_REDUCTION, _FAST_REDUCTION = 0.2, 0.04
_MEMORY = 5  # A step is held against the largest of so many merits.
_MOST_RETURNS, _MOST_FAILURES = 4, 5
# A change of J below this share of its scale drowns in the error of the linear solver.
_NOISE = 1e-9
# On the hardest fronts three corrections leave a third of the steps, and more gain nothing.
_CORRECTIONS, _CORRECTION_RTOL = 3, 1e-2


def descend(newton: Newton[Any], true_states: TrueStates, *, is_near: bool) -> None:
    """Descend from Newton's iterate, and hand over to plain steps as soon as they work."""
    system, descent = newton.system, Descent(newton, true_states, is_near)
    handover = 1e-2 / newton.test.rtol
    while not newton.error.converged and descent.step():
        if newton.error.excess < handover and newton.is_close and not descent.has_returned():
            handover, on_path = newton.error.excess / 30, system.values
            newton.iterate(patience=1, shortest=0.5)
            if newton.history[-1].length < 0.02:  # Kinks as dense as these do not soon thin out.
                handover /= 30
            if not newton.error.converged:
                newton.restart(on_path)
    newton.iterate(patience=5)


class Descent:
    """The iterate is Newton's, with the control of the barrier.

    It begins with the control that comes closest to holding the state, unless it `is_near` a
    solution with fronts.
    `merits` has the last values of M in this stage, relative to the present one.
    """

    def __init__(self, newton: Newton[Any], true_states: TrueStates, is_near: bool) -> None:
        system: System = newton.system
        self._newton, self._system, self._true_states = newton, system, true_states
        state, attention = _state_size(system), max(system.attention, 1)
        rate, z = system.growth if system.has_fronts else 10 / system.response_time, system.z
        is_held = is_near and system.has_fronts
        if not is_held:
            force = self._miss(newton.residual, 0 * z) / system.masses
            z = system.control.holding(force / system.stiffness**2)
        # A control of size state · rate moves the state by its own size.
        self._barrier = barrier = Barrier(system.control, 0.06 * state * rate)
        adjoint = 0.01 * state * attention / rate + system.control.price * barrier.size
        barrier.begin(z, 5 * barrier.size * adjoint * system.control.density)
        if is_near and barrier.gap > 0.1 * self._objective() > 0:
            barrier.begin(z, barrier.weight * 0.1 * self._objective() / barrier.gap)
        self._epsilon, self._estimate = (
            0.1 * rate**2 / attention,
            Unknowns.of(system.values).adjoint,
        )
        self._least_epsilon = 1e-10 * self._epsilon  # Then c has a local minimum that is not zero.
        self._noise = _NOISE * state**2 * attention * system.volume
        self._is_free = ~system.pinned.any(axis=1)
        # σ holds a good start in place until the control has settled.
        self._theta, self._sigma = 1.0, 100.0 * is_held
        self._failures = self._returns = 0
        self._rtol, self._last_length = 1e-3, 1.0
        self._widest = 0.1  # The largest share of J that the barrier may add.
        self._last_miss = self._last_gap = math.inf
        self.merits = deque([0.0], maxlen=_MEMORY)

    @np.errstate(all="ignore")  # A warning that is set to raise would do so on one rank.
    def step(self) -> bool:
        """Take one step, and return whether another may help."""
        newton, system, barrier = self._newton, self._system, self._barrier
        miss = self._miss(newton.residual, barrier.control(barrier.gaps))
        z, *gain = barrier.linearise(system.p_mean)
        pull = self._pull(Unknowns.of(system.values).adjoint)
        right = Unknowns(
            self._miss(newton.residual, z) + pull, Unknowns.of(newton.residual).adjoint
        )
        system.hold(z, *gain)
        damping = self._theta, self._sigma * max(system.attention, 1)
        direction = newton.direction(right.array(), self._rtol, damping, self._slack)
        dy = barrier.change(system.control.means(Unknowns.of(direction).adjoint))
        length = promise = 0.0
        if not newton.linear_failure:
            direction, dy, length, promise = self._search(direction, dy, miss)
        if promise > 0 and length < 1e-3:  # The linear solver's error may outweigh the slope.
            self._rtol = max(self._rtol / 100, 1e-9)
        if newton.advance(direction, length, "barrier"):
            barrier.advance(dy, length)
        self._failures = 0 if newton.history[-1].length else self._failures + 1
        self._adapt(newton.history[-1].length, promise)
        is_spent = length > 0 and promise < self._noise and barrier.is_spent
        is_trapped = self._epsilon < self._least_epsilon
        return self._failures < _MOST_FAILURES and not is_spent and not is_trapped

    def has_returned(self) -> bool:
        """Go back to the best true state, if its J is clearly below the merit.

        The free force then holds the iterate where the control cannot. The way from there to a
        true state would take a step for each width that a front must move.
        """
        best, barrier = self._true_states.best, self._barrier
        if best is None or self._returns >= _MOST_RETURNS:
            return False
        p, miss = Unknowns.of(self._system.values).adjoint, self._present_miss()
        merit = self._objective() - self._dot(self._estimate, miss) + self._square(miss) / 2
        if merit <= 1.02 * best.objective + barrier.gap:
            return False
        self._newton.say("  going back to a true state, whose J is lower")
        self._newton.restart(Unknowns(best.state, 0.0).array())
        self._widest *= _REDUCTION  # It may be the barrier that has pushed the state away.
        share = min(1, self._widest * best.objective / (barrier.gap or 1))
        barrier.begin(best.z, share * barrier.weight, nearness=0.01)
        self._estimate = 0 * p
        self._theta, self._last_miss, self._returns = 1.0, math.inf, self._returns + 1
        self._forget()
        return True

    def _search(
        self, direction: Array, dy: Array, miss: Array
    ) -> tuple[Array, Array, float, float]:
        """Return the corrected direction and δy, a length that lowers M or zero, and −dM/ds.

        A front that is shifted along its tangent misses the state equation by the square of the
        shift, which 1/ε punishes. Second-order corrections take that miss out again.
        """
        system, barrier, start = self._system, self._barrier, self._system.values
        (u, p), (du, dp) = Unknowns.of(start), Unknowns.of(direction)
        r, square = miss + self._pull(p), system.observed_square(du)
        dc = -r - self._is_free * self._slack * dp
        slope = barrier.slope(dy) - self._dot(self._estimate - miss / self._slack, dc)
        slope -= self._square(r)
        # −dM/ds is this for a linear equation. In the paper's scheme it stands in for the slope.
        convex = (
            (1 + self._sigma) * square + barrier.square(dy) + self._square(dc) + self._square(r)
        )
        if convex < self._noise:
            self._forget()
            return direction, dy, 1.0, convex
        tracking, is_exact = -convex - slope, system.is_variational and not system.is_linear
        if is_exact:
            tracking = system.tracking(u + du) - system.tracking(u) - square / 2
        promise, before = -(tracking + slope), self._penalty(miss, p)
        length, tracked = 1.0, 0.0
        if is_exact:  # Each trial may cost linear solves, so the hopeless ones are left out.
            length, tracked = min(1.0, 4 * self._last_length), system.tracking(u)
        while length > 1e-8 and promise > 0.01 * convex:
            step, shift, last = length * direction, length * dy, math.inf
            tracking_rise = length * tracking + length**2 / 2 * square
            for left in reversed(range(1 + _CORRECTIONS * is_exact)):
                gaps = barrier.moved(shift)
                system.move_to(start + step)
                moved = self._miss(system.residual(), barrier.control(gaps))
                rise = tracking_rise + barrier.rise(gaps)
                rise += self._penalty(moved, p + Unknowns.of(step).adjoint) - before
                if rise <= max(self.merits) - 1e-4 * length * promise:
                    self.merits = deque([*(k - rise for k in self.merits), 0.0], maxlen=_MEMORY)
                    system.move_to(start)
                    self._last_length = length
                    return step / length, shift / length, length, promise
                remainder = moved + self._pull(p + Unknowns.of(step).adjoint) - (1 - length) * r
                if not left or not (size := self._square(remainder)) < last / 2:
                    break
                if (more := self._newton.correction(remainder, _CORRECTION_RTOL)) is None:
                    break
                step, last = step + more, size
                shift = shift + barrier.answer(system.control.means(Unknowns.of(more).adjoint))
                tracking_rise = system.tracking(u + Unknowns.of(step).state) - tracked
            length /= 2
        system.move_to(start)
        self._last_length = 1.0
        return direction, dy, 0.0, promise

    def _adapt(self, length: float, promise: float) -> None:
        """Set the damping for the next step, and end the stage if it is done."""
        barrier = self._barrier
        has_risen = len(self.merits) > 1 and self.merits[-2] < 0
        if length == 1 and not has_risen:
            self._theta, self._sigma = 0.3 * self._theta, 0.3 * self._sigma
        elif self._newton.linear_failure and self._theta == 1:
            self._sigma = max(10 * self._sigma, 1)
        elif length < 0.25:
            self._theta = min(max(5 * self._theta, 0.05), 1)
        if length < 0.5:
            # Steps jam at the bounds where ν is small beside the way that is left.
            if barrier.gap < min(0.3 * promise, self._widest * self._objective()):
                barrier.weight *= 2
                self._forget()
            return
        pull = self._pull(Unknowns.of(self._system.values).adjoint)
        gap, stray = self._square(pull) / 2, self._square(self._present_miss() + pull) / 2
        enough = gap + (50 if length == 1 else 1) * barrier.gap
        if max(promise, stray) < enough and self._newton.change < 1:
            self._end_stage(gap)

    def _end_stage(self, gap: float) -> None:
        """Lower whichever of ε and ν distorts J, given that ε does so by `gap`."""
        barrier, miss = self._barrier, math.sqrt(self._epsilon * gap)
        is_slow = miss > self._last_miss / 4 and gap > 0.1 * barrier.gap
        if is_slow:
            if gap > max(self._last_gap, 0.05 * self._objective()):
                self._true_states.try_zero()
                self._true_states.try_control(barrier.control(barrier.gaps))
            self._last_gap = gap
        self._last_miss = miss
        if self.has_returned():
            return
        self._estimate = Unknowns.of(self._system.values).adjoint
        if is_slow:
            self._epsilon *= _REDUCTION
        if barrier.gap:
            least = min(0.3 * gap, self._widest * self._objective())
            is_settled = self._newton.history[-1].length == 1 and self._newton.change < 0.01
            factor = _FAST_REDUCTION if is_settled else _REDUCTION
            barrier.weight *= max(factor if barrier.gap > 0.1 * gap else 1, least / barrier.gap)
        self._forget()

    def _forget(self) -> None:
        self.merits = deque([0.0], maxlen=_MEMORY)

    @property
    def _slack(self) -> Array:
        """D."""
        system = self._system
        return self._epsilon * system.masses * (system.sizes * system.stiffness) ** 2

    def _miss(self, residual: Array, z: Array) -> Array:
        """Return c for the control z, given the residual for the system's own."""
        system = self._system
        miss = Unknowns.of(residual).state + system.control.load(system.z - z)
        return np.where(Unknowns.of(system.pinned).state, 0, miss)

    def _present_miss(self) -> Array:
        return self._miss(self._newton.residual, self._barrier.control(self._barrier.gaps))

    def _pull(self, p: Array) -> Array:
        """Return D (p − λ)."""
        return np.asarray(self._is_free * self._slack * (p - self._estimate))

    def _penalty(self, miss: Array, p: Array) -> float:
        """Return M − J."""
        squares = self._square(miss) + self._square(miss + self._pull(p))
        return squares / 2 - self._dot(self._estimate, miss)

    def _objective(self) -> float:
        u, z = Unknowns.of(self._system.values).state, self._barrier.control(self._barrier.gaps)
        return self._system.tracking(u) + self._system.control.cost(z)

    def _square(self, miss: Array) -> float:
        return self._dot(miss, miss / self._slack)

    def _dot(self, first: Array, second: Array) -> float:
        return float(self._system.comm.allreduce(np.dot(first, second)))


def _state_size(system: System) -> float:
    """Return the mean size of the target plus that of the state which the data drive."""
    moduli = np.abs(system.cold_residual / system.units / Unknowns(system.stiffness, 1.0).array())
    forcing, target = Unknowns.of(system.comm.allreduce(moduli.sum(axis=0)))
    target /= system.attention or 1
    return float((target + system.response_time * forcing) / system.volume)
