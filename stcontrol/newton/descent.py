"""Reach a solution from afar: a primal–dual augmented Lagrangian, with an interior point for z.

The state equation's defect e = F(u) − B z is relaxed to ẽ = e + D (p − p̂) = 0, where D is ε times
the lumped mass and p̂ an estimate of p. So the state may use a free force, at a cost of 1/ε. With
the control's barrier in J, Newton's direction for that system is one of descent for the merit

    M = J − p̂ᵀe + ½ eᵀD⁻¹e + ½ ẽᵀD⁻¹ẽ.

A stage lowers M by a nonmonotone line search, until what is left to gain is less than what ε and
the barrier's ν distort. The next has p̂ = p, and a smaller ε or ν.
"""

import math
from collections import deque
from typing import Any, NamedTuple

import numpy as np

from ..optimality.unknowns import Array, Unknowns
from .interface import System
from .iteration import Newton
from .settings import SETTINGS
from .true_states import TrueStates


def descend(newton: Newton[Any], true_states: TrueStates, *, is_near: bool) -> None:
    """Descend from Newton's iterate, and hand over to plain steps as soon as they work."""
    descent = Descent(newton, true_states, is_near)
    handover = SETTINGS.handover / newton.test.rtol
    while not newton.error.converged and descent.step():
        if newton.error.excess < handover and newton.is_close and not descent.has_returned():
            handover = newton.error.excess / SETTINGS.handover_again
            on_path = newton.system.iterate.values
            newton.iterate(patience=1, shortest=SETTINGS.damped)
            if newton.history[-1].length < SETTINGS.warm_shortest:  # Such kinks thin out slowly.
                handover /= SETTINGS.handover_again
            if not newton.error.converged:
                newton.restart(on_path)
    newton.iterate(SETTINGS.last_patience)


class _Search(NamedTuple):
    """The corrected `direction` and δy, a `length` that lowers M or zero, and −dM/ds."""

    direction: Array
    dy: Array
    length: float
    decrease: float


class Descent:
    """The iterate is Newton's, with the control of the barrier.

    It begins with the control that comes closest to holding the state, unless it `is_near` a
    solution with fronts. `merits` has the last values of M in this stage, less the present one.
    """

    merits: deque[float]

    def __init__(self, newton: Newton[Any], true_states: TrueStates, is_near: bool) -> None:
        system: System = newton.system
        self._newton = newton
        self._system = system
        self._true_states = true_states
        self._is_free = ~system.pinned.any(axis=1)
        self._weight = max(system.weight, system.peak)
        control = system.control
        state = _state_size(system)
        rate = system.growth if system.has_fronts else SETTINGS.mild_rate / system.response_time
        z = system.iterate.z
        is_held = is_near and system.has_fronts
        if not is_held:
            force = self._defect(newton.residual, 0 * z) / system.masses
            z = control.imitating(force / system.stiffness**2)

        # A force of size state · rate moves the state by its own size.
        self._barrier = barrier = system.barrier(SETTINGS.margin * state * rate)
        adjoint = SETTINGS.first_adjoint * state * self._weight / rate
        adjoint += control.effective_rho * barrier.size
        barrier.begin(z, SETTINGS.first_barrier * barrier.size * adjoint)
        self._widest = SETTINGS.widest_gap
        if is_near and barrier.gap > self._widest * self._magnitude() > 0:
            barrier.begin(z, barrier.weight * self._widest * self._magnitude() / barrier.gap)
        quadratic = control.effective_rho * barrier.size**2
        self._least_barrier = SETTINGS.least_barrier * quadratic

        self._epsilon = SETTINGS.first_epsilon * rate**2 / self._weight
        self._least_epsilon = SETTINGS.least_epsilon * self._epsilon
        self._estimate = system.iterate.p
        self._noise = SETTINGS.noise * state**2 * self._weight * system.volume
        self._theta, self._rtol = 1.0, SETTINGS.descent_rtol
        self._sigma = SETTINGS.first_sigma * is_held
        self._failures = self._returns = 0
        self._last_length = 1.0
        self._last_force = self._last_distortion = math.inf
        self.forget()

    @np.errstate(all="ignore")  # A warning that is set to raise would do so on one rank.
    def step(self) -> bool:
        """Take one step, and return whether another may help."""
        newton, system, barrier = self._newton, self._system, self._barrier
        z, kept = barrier.control(), 1 - self._theta
        defect = self._defect(newton.residual, z)
        control = barrier.linearise(system.iterate.p_mean)
        right = newton.residual + system.control.rows(system.iterate.z - control.z)
        Unknowns.of(right).adjoint[:] += self._theta * system.control.operator.feedback(
            control.z - z
        )
        right = np.where(system.pinned, 0, right)
        Unknowns.of(right).state[:] += self._shift(system.iterate.p)
        system.hold(control._replace(z=z))
        damping = self._theta, self._sigma * self._weight
        direction = newton.direction(right, self._rtol, damping, self._slack)
        dy = barrier.change(system.control.change(direction, kept))
        found = _Search(direction, dy, 0.0, 0.0)
        if not newton.linear_failure:
            found = self._search(direction, dy, defect)
        if has_stepped := newton.advance(found.direction, found.length, "barrier"):
            barrier.advance(found.dy, found.length)
        self._failures = 0 if has_stepped else self._failures + 1
        self._adapt(found.length * has_stepped, found.decrease)
        is_flat = found.length > 0 and found.decrease < self._noise
        is_spent = is_flat and barrier.weight <= self._least_barrier
        is_trapped = self._epsilon < self._least_epsilon
        return self._failures < SETTINGS.failures and not is_spent and not is_trapped

    @property
    def gap(self) -> float:
        """About how much the control's barrier raises J."""
        return self._barrier.gap

    def has_returned(self) -> bool:
        """Go back to the best true state, if its J is clearly below the merit.

        The free force then holds the iterate where the control cannot. The way from there to a
        true state would take a step for each width that a front must move.
        """
        best = self._true_states.best
        if best is None or self._returns >= SETTINGS.returns:
            return False
        barrier = self._barrier
        defect = self._present_defect()
        merit = self._objective() - self._dot(self._estimate, defect) + self._square(defect) / 2
        if merit <= best.objective + (SETTINGS.worse - 1) * abs(best.objective) + barrier.gap:
            return False
        self._newton.say("  going back to a true state, whose J is lower")
        self._newton.restart(Unknowns(best.state, 0.0).array())
        self._widest *= SETTINGS.reduction  # It may be the barrier that has pushed the state away.
        share = min(1, self._widest * abs(best.objective) / (barrier.gap or 1))
        barrier.begin(best.z, share * barrier.weight, nearness=SETTINGS.return_margin)
        self._estimate = 0 * self._estimate
        self._theta = 1.0
        self._last_force = math.inf
        self._returns += 1
        self.forget()
        return True

    def _search(self, direction: Array, dy: Array, defect: Array) -> _Search:
        """Backtrack until M is below the largest of its last values.

        A front that is shifted along its tangent misses the state equation by the square of the
        shift, which 1/ε punishes. Second-order corrections take that defect out again.
        """
        system, barrier = self._system, self._barrier
        objective, control = system.lagrangian, system.control
        start = system.iterate.values
        u, p = Unknowns.of(start)
        du, dp = Unknowns.of(direction)
        relaxed = defect + self._shift(p)
        de = -relaxed - self._is_free * self._slack * dp
        curvature = objective.curvature_at(u, du)
        slope = barrier.derivative(dy) - self._dot(self._estimate - defect / self._slack, de)
        slope -= self._square(relaxed)
        # −dM/ds is this for a linear equation. In the paper's scheme it stands in for the slope.
        convex = (1 + self._sigma) * curvature + barrier.curvature(dy)
        convex += self._square(de) + self._square(relaxed)
        if convex < self._noise:
            self.forget()
            return _Search(direction, dy, 1.0, convex)
        is_exact = system.is_variational and not (system.is_linear and objective.is_quadratic)
        is_exact |= system.is_variational and np.ndim(control.operator.linear_cost) > 0
        z = system.iterate.z
        of_the_costs = objective.slope_at(u, du) if is_exact else -convex - slope
        if is_exact:
            of_the_costs += barrier.along(control.operator.linear_cost, dy)
            of_the_costs += self._slope_of_the_linear_cost(z, du)
        decrease = -(of_the_costs + slope)
        before = self._of_the_defect(defect, p)
        costs = objective.value_at(u) + control.linear_cost(z) if is_exact else 0.0
        length = min(1.0, SETTINGS.length_growth * self._last_length) if is_exact else 1.0
        while length > SETTINGS.descent_shortest and decrease > 0:
            step, parts = length * direction, length * dy
            rise_of_the_costs = length * of_the_costs + length**2 / 2 * curvature
            last = math.inf
            for left in reversed(range(1 + SETTINGS.corrections * is_exact)):
                slacks = barrier.moved(parts)
                system.move_to(start + step)
                if is_exact:
                    rise_of_the_costs = objective.value_at(system.iterate.u) - costs
                    rise_of_the_costs += system.control.linear_cost(barrier.control(slacks))
                moved = self._defect(system.residual(), barrier.control(slacks))
                rise = rise_of_the_costs + barrier.rise(slacks)
                rise += self._of_the_defect(moved, system.iterate.p) - before
                if rise <= max(self.merits) - SETTINGS.armijo * length * decrease:
                    self.merits = deque([*(k - rise for k in self.merits), 0.0], SETTINGS.memory)
                    self._last_length = length
                    system.move_to(start)
                    return _Search(step / length, parts / length, length, decrease)
                remainder = moved + self._shift(system.iterate.p) - (1 - length) * relaxed
                if not left or not (size := self._square(remainder)) < last / 2:
                    break
                if (more := self._newton.correction(remainder, SETTINGS.correction_rtol)) is None:
                    break
                last = size
                step = step + more
                parts = parts + barrier.response(control.change(more, 1 - self._theta))
            length /= 2
        system.move_to(start)
        self._last_length = 1.0
        return _Search(direction, dy, 0.0, decrease)

    def _slope_of_the_linear_cost(self, z: Array, du: Array) -> float:
        """Return ∫ z h′ δu, which is what δu does to p̄ where p = 0."""
        control = self._system.control.at(Unknowns(self._system.iterate.u, 0.0).array())
        means = control.operator.feedback_means(du)
        return control.penalty.inner(z, means) if isinstance(means, np.ndarray) else 0.0

    def _adapt(self, length: float, decrease: float) -> None:
        """Set the damping and the accuracy for the next step, and end the stage if it is done."""
        barrier = self._barrier
        if length:
            self._rtol = min(self._rtol / SETTINGS.damping_fall, SETTINGS.descent_rtol)
        elif not self._newton.linear_failure:
            self._rtol = max(self._rtol * SETTINGS.sharper, SETTINGS.tightest_forcing)
        has_risen = len(self.merits) > 1 and self.merits[-2] < 0
        if length == 1 and not has_risen:
            self._theta *= SETTINGS.damping_fall
            self._sigma *= SETTINGS.damping_fall
        elif self._newton.linear_failure and self._theta == 1:
            self._sigma = max(SETTINGS.sigma_rise * self._sigma, 1)
        elif length < SETTINGS.short:
            self._theta = min(max(SETTINGS.damping_rise * self._theta, SETTINGS.least_damping), 1)
        if length < SETTINGS.damped:
            if barrier.gap < min(SETTINGS.jammed * decrease, self._widest * self._magnitude()):
                barrier.scale(2)
                self.forget()
            return
        shift = self._shift(self._system.iterate.p)
        distortion = self._square(shift) / 2
        unsolved = self._square(self._present_defect() + shift) / 2
        enough = distortion + (SETTINGS.centred if length == 1 else 1) * barrier.gap
        if max(decrease, unsolved) < enough and self._newton.change < 1:
            self._end_stage(distortion)

    def _end_stage(self, distortion: float) -> None:
        """Lower whichever of ε and ν distorts J, given the `distortion` by ε."""
        newton, barrier = self._newton, self._barrier
        force = math.sqrt(self._epsilon * distortion)
        is_slow = force > SETTINGS.slow * self._last_force
        is_slow &= distortion > SETTINGS.minor * barrier.gap
        if is_slow:
            if distortion > max(self._last_distortion, SETTINGS.suspect * self._magnitude()):
                self._true_states.try_zero()
                self._true_states.try_control(barrier.control())
            self._last_distortion = distortion
        self._last_force = force
        if self.has_returned():
            return
        self._estimate = self._system.iterate.p
        if is_slow:
            self._epsilon *= SETTINGS.reduction
        if barrier.gap:
            least = min(SETTINGS.least_gap * distortion, self._widest * self._magnitude())
            is_settled = newton.history[-1].length == 1 and newton.change < SETTINGS.settled
            factor = SETTINGS.fast_reduction if is_settled else SETTINGS.reduction
            factor = factor if barrier.gap > SETTINGS.minor * distortion else 1
            barrier.scale(max(factor, least / barrier.gap))
        self.forget()

    def forget(self) -> None:
        """Begin the merits anew, as M has changed."""
        self.merits = deque([0.0], SETTINGS.memory)

    @property
    def _slack(self) -> Array:
        """D."""
        system = self._system
        return self._epsilon * system.masses * (system.forces * system.stiffness) ** 2

    def _defect(self, residual: Array, z: Array) -> Array:
        """Return e for the control z, given the residual for the system's own."""
        system = self._system
        defect = Unknowns.of(residual).state + system.control.operator.load(system.iterate.z - z)
        return np.where(Unknowns.of(system.pinned).state, 0, defect)

    def _present_defect(self) -> Array:
        return self._defect(self._newton.residual, self._barrier.control())

    def _shift(self, p: Array) -> Array:
        """Return D (p − p̂)."""
        return np.asarray(self._is_free * self._slack * (p - self._estimate))

    def _of_the_defect(self, defect: Array, p: Array) -> float:
        """Return M − J."""
        squares = self._square(defect) + self._square(defect + self._shift(p))
        return squares / 2 - self._dot(self._estimate, defect)

    def _objective(self) -> float:
        system = self._system
        costs = system.lagrangian.value_at(system.iterate.u)
        return costs + system.control.cost(self._barrier.control())

    def _magnitude(self) -> float:
        """Return the sum of the moduli of J's terms."""
        system, z = self._system, self._barrier.control()
        return system.lagrangian.magnitude_at(system.iterate.u) + system.control.magnitude(z)

    def _square(self, defect: Array) -> float:
        return self._dot(defect, defect / self._slack)

    def _dot(self, first: Array, second: Array) -> float:
        return float(self._system.comm.allreduce(np.dot(first, second)))


def _state_size(system: System) -> float:
    """Return the mean size of the state that J asks for, plus that which the data drive."""
    units = system.equation_units * Unknowns(system.stiffness, 1.0).array()
    moduli = np.abs(system.cold_residual / units)
    forcing, wanted = Unknowns.of(system.comm.allreduce(moduli.sum(axis=0)))
    return float((wanted / (system.weight or 1) + system.response_time * forcing) / system.volume)
