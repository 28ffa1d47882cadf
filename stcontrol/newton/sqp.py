"""Newton's method in (u, p, y), where each step finds the few unknowns y by a quadratic program.

That is sequential quadratic programming. After a step the state, and a control on the cells, are
corrected for the new y, so that J plus a price for the violation judges it. Beside such a
control the budget's multiplier is held, and `spending` finds it.
"""

import math
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ..errors import LinearFailure
from ..optimality.constraints.budget import spent
from ..optimality.controls.few import Few
from ..optimality.unknowns import Array, Unknowns
from .feasibility import Infeasible
from .interface import Condensed, System
from .iteration import Newton, RoundOff
from .quadratic import Limits, Program, Proposal
from .settings import SETTINGS
from .true_states import finds_the_state


class Point(NamedTuple):
    """The `values` of u and p, y, the density λ of the state's bounds, and the budget's η."""

    values: Array
    y: Array
    density: Array
    eta: float

    def towards(self, other: "Point", share: float) -> "Point":
        """Return a point on the way to another."""
        if share == 1:
            return other
        pairs: Any = zip(self, other, strict=True)
        return Point(*(a + share * (b - a) for a, b in pairs))


class Merit(NamedTuple):
    """J of a true state, with its largest violation and by how much it overspends."""

    objective: float
    violation: float
    overspent: float


class Sequence:
    """The steps on one mesh. y has these `pieces`, and `correct` solves for all else."""

    def __init__(self, newton: Newton[Any], pieces: Any, correct: Callable[[], None]) -> None:
        system: System = newton.system
        self._newton, self._system, self._pieces, self._correct = newton, system, pieces, correct
        self._has_field = system.has_field
        self._few = Few.of(
            (system.control if system.has_field else system.stated_control).penalty, pieces
        )
        self._is_linear = system.is_linear and not self._has_field
        self._is_quadratic = self._is_linear and system.lagrangian.is_quadratic
        self._bounds = system.bounds
        self._model: Condensed | None = None
        self._merits: deque[Merit] = deque(maxlen=SETTINGS.memory)
        self._proximity, self._size = 0.0, math.inf
        self._aim = None
        if system.budget is not None and not self._has_field:
            self._aim = system.budget.limit * (1 - newton.test.rtol)

    def run(self) -> bool:
        """Return whether it has reached a solution. Afterwards y is a projection again."""
        system, newton = self._system, self._newton
        y = system.first_amplitudes()
        if y is None:  # A small ρ makes the projection of a rough p̄ useless.
            is_near = not newton.is_cold and newton.error.relative < SETTINGS.far
            y = is_near * self._shared(system.iterate.z)
        self._move_to(self._point(np.clip(y, self._few.lower, self._few.upper)))
        try:
            with suppress(LinearFailure):
                return self._steps()
            return False
        finally:
            self._forget_the_model()
            system.release_amplitudes()

    def _steps(self) -> bool:
        newton = self._newton
        if (newton.is_cold or self._has_field) and not self._has_first_merit():
            return False
        best, waited = math.inf, 0
        for _ in range(SETTINGS.program_steps):
            newton.check_steps()
            is_fresh, before = self._model is None, self._size
            length, is_solved = self._step()
            if is_solved or (not length and is_fresh and self._merits):
                return is_solved
            if not (self._merits or self._has_first_merit()):
                return False
            is_slow = not is_fresh and self._size > SETTINGS.reuse_rate * before
            is_stale = length < 1 or is_slow or newton.change > SETTINGS.reuse_change
            if is_stale and not self._is_quadratic:
                self._forget_the_model()
            is_better = self._size < best / 2 or newton.change > SETTINGS.noisy_step
            best, waited = min(best, self._size), 0 if is_better else waited + 1
            if waited >= SETTINGS.program_patience:
                break
        if newton.change <= SETTINGS.still:
            raise RoundOff
        return False

    @property
    def _is_solved(self) -> bool:
        return self._newton.keeps_bounds if self._has_field else self._newton.is_solved

    def _has_first_merit(self) -> bool:
        """Find the state of the first y. A start from another mesh may take a step before that."""
        if self._is_quadratic:
            return True
        merit = self._by_chords(math.inf) if self._is_linear else self._by_solving()
        self._merits.extend([merit] if merit else [])
        return merit is not None

    def _step(self) -> tuple[float, bool]:
        """Take one step. Return its length, and whether it has ended at a solution."""
        newton, system = self._newton, self._system
        start = self._point(self._shared(system.iterate.z))
        found, end = self._proposal(start)
        self._size = newton.size(end.values - start.values)
        newton.change = self._size / (newton.size(end.values) or 1)
        newton.is_cold = False
        self._move_to(end, found.gradient)
        is_solved = self._is_solved
        if not is_solved and newton.change <= SETTINGS.still:
            newton.allow_for_round_off(end.values - start.values, has_waited=False)
            is_solved = self._is_solved
        length = 1.0 if is_solved or self._is_quadratic else self._search(start, end, found)
        if is_solved:  # So the last checkpoint holds the very result.
            system.release_amplitudes()
        newton.record(length, "semismooth", self._linearised().iterations)
        if found.is_infeasible and (self._is_linear or self._is_least(found.violation)):
            raise Infeasible
        rise = SETTINGS.sigma_rise
        self._proximity = (
            self._proximity / rise
            if length == 1
            else max(rise * self._proximity, SETTINGS.least_proximity)
        )
        return length, is_solved

    def _is_least(self, violation: float) -> bool:
        """Return whether the last two true states have about the violation that a program left."""
        last = [k.violation for k in self._merits][-2:]
        pairs = ((violation, k) for k in last)
        return len(last) > 1 and all(min(k) > SETTINGS.least_violation * max(k) for k in pairs)

    def _proposal(self, start: Point) -> tuple[Proposal, Point]:
        """Return the solution of the quadratic program, and the point to which it leads."""
        newton, system, bounds, few = self._newton, self._system, self._bounds, self._few
        model, control, right = self._linearised(), system.control, -newton.residual
        first, hessian, limits = model.solve(right), model.hessian, None
        if self._merits and not self._has_field:  # This correction is better than the last.
            self._merits[-1] = self._merit(system.iterate.u + Unknowns.of(first).state)
        means = system.iterate.p_mean + control.change(first, self._kept)
        gradient = few.measures * self._shared(means)
        if self._proximity:
            own = np.abs(np.diag(hessian)) + few.rho * few.measures
            hessian = hessian + np.diag(self._proximity * own)
        if bounds is not None:
            loads = bounds.masses * start.density
            if not bounds.is_idle:
                pull = system.sizes * bounds.at_nodes(bounds.signs * loads)
                gradient = gradient - model.responses.transposed(pull)
            u = system.iterate.u + Unknowns.of(first).state
            ranges = bounds.ranges(u)
            scales = bounds.signs * np.broadcast_to(system.sizes, len(u))[bounds.nodes] / ranges
            given = bounds.excess(u) / ranges, scales, bounds.nodes, loads
            limits = Limits.of(model.responses, *given, newton.test.violation)
        program = Program(few, start.y, gradient, hessian, system.magnitude, limits, self._aim)
        found = program.solve(start.eta if self._aim else 0.0)

        y, density, eta = found.y, start.density, found.budget
        change = 0 * system.iterate.z
        change[self._pieces] = (y - start.y)[: len(self._pieces)]
        right = right + control.rows(change) * Unknowns(1, self._kept).array()
        if bounds is not None and not found.is_infeasible:
            density = found.limits / (ranges * bounds.masses)
            pull = bounds.at_nodes(bounds.signs * bounds.masses * (density - start.density))
            Unknowns.of(right).adjoint[:] += pull
        if found.is_infeasible or not self._aim:
            eta = start.eta
        return found, Point(start.values + model.solve(right), y, density, eta)

    def _search(self, start: Point, end: Point, found: Proposal) -> float:
        """Backtrack until the merit is below the largest of its last values."""
        if not self._merits:
            is_safe = self._newton.change < SETTINGS.reuse_change or not self._system.has_fronts
            merit = is_safe and self._by_chords(self._size)
            self._merits.append(merit) if merit else self._move_to(start)
            return float(bool(merit))
        price = 2 * self._system.comm.allreduce(found.limits.sum())
        prices, now = np.array([1, price, 2 * max(start.eta, end.eta)]), self._merits[-1]
        gain = -found.rise + price * (now.violation - found.violation) + prices[2] * now.overspent
        allowed = max(prices @ k for k in self._merits)
        allowed += self._newton.test.rtol * self._system.magnitude
        if not self._system.is_variational:  # Its solution is no minimum of J.
            allowed += SETTINGS.far * self._system.magnitude
        length = 1.0
        while length >= SETTINGS.program_shortest:
            merit = self._by_chords(length * self._size) or self._by_solving()
            if merit and prices @ merit <= allowed - SETTINGS.armijo * length * max(gain, 0):
                self._merits.append(merit)
                return length
            length *= SETTINGS.program_backtracking
            self._move_to(start.towards(end, length))
        self._move_to(start)
        return 0.0

    def _by_chords(self, step: float) -> Merit | None:
        """Correct the state after a step of this size, for as long as the model's matrix serves."""
        newton, system, most = self._newton, self._system, step
        with suppress(LinearFailure):
            while not self._has_field and math.isfinite(newton.error.excess):
                change = self._linearised().solve(-newton.residual, with_adjoint=False)
                if (
                    size := newton.size(change)
                ) <= SETTINGS.corrected * step or newton.error.converged:
                    return self._merit(system.iterate.u + Unknowns.of(change).state)
                if not size < most:
                    break
                newton.refresh(system.iterate.values + system.restrained(change))
                most = size / 2
        return None

    def _by_solving(self) -> Merit | None:
        """Solve for the state of y, and for a control on the cells."""
        newton, system = self._newton, self._system
        before = len(newton.history)
        with system.without_amplitudes():
            is_found = finds_the_state(newton, self._correct)
        kinds = {step.kind for step in newton.history[before:]}
        if self._has_field and self._merits and "barrier" in kinds:
            raise LinearFailure("a field whose kinks cost a descent for each y")
        return self._merit(system.iterate.u) if is_found else None

    def _merit(self, u: Array) -> Merit:
        system, z, violation, overspent = self._system, self._system.iterate.z, 0.0, 0.0
        stated = system.control if self._has_field else system.stated_control
        control = stated.at(Unknowns(u, 0.0).array())
        if (bounds := self._bounds) is not None:
            shares = bounds.excess(u) / bounds.ranges(u)
            violation = max(system.comm.allgather(shares.max(initial=0)))
        if self._aim:
            overspent = max(spent(control.penalty, z) - self._aim, 0)
        return Merit(system.objective.value_at(u) + control.cost(z), violation, overspent)

    def _linearised(self) -> Condensed:
        if self._model is None:
            newton = self._newton
            self._kept = float(self._is_quadratic or (newton.is_close and not newton.is_cold))
            self._model = newton.condensed(self._pieces, self._kept, has_field=self._has_field)
        return self._model

    def _forget_the_model(self) -> None:
        if self._model is not None:
            self._model.free()
        self._model = None

    def _point(self, y: Array) -> Point:
        system, bounds = self._system, self._bounds
        density = np.zeros(0) if bounds is None else bounds.multipliers(system.iterate.u)
        eta = system.budget.multiplier if system.budget else 0.0
        return Point(system.iterate.values, y, density, eta)

    def _move_to(self, point: Point, gradient: Array | None = None) -> None:
        """With the model's `gradient` by y, p is nudged to have that. Then y is its projection."""
        system, values = self._system, point.values
        system.hold_amplitudes(self._pieces, point.y)
        if self._bounds is not None:
            self._bounds.hold(point.density)
        if system.budget is not None:
            system.set_budget(system.budget._replace(multiplier=point.eta))
        if gradient is not None:
            values = system.with_gradient(values, gradient)
        self._newton.refresh(values)

    def _shared(self, values: Array) -> Array:
        """Return on all ranks those of y's pieces."""
        return np.asarray(self._system.comm.bcast(values[self._pieces]))
