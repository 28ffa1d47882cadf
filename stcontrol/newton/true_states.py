"""Controls with the states that they really give: as starts, as yardsticks and as a last resort."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ..optimality.unknowns import Array, Unknowns
from .interface import System, force_of_the_control, residual_norms
from .iteration import Newton, OutOfSteps, RoundOff
from .marching import march
from .settings import SETTINGS
from .sweeping import sweep


class TrueState(NamedTuple):
    """A control with its state and its J."""

    objective: float
    state: Array
    z: Array


class TrueStates:
    """`best` is the marched state with the least J so far. Marching leaves the iterate alone."""

    def __init__(self, newton: Newton[Any], *, marches: bool = True) -> None:
        self._newton, self._marches = newton, marches
        self.best: TrueState | None = None
        self._has_tried_zero = False

    def try_zero(self) -> None:
        """March for the control that is nearest to zero, once."""
        if not self._has_tried_zero:
            self._has_tried_zero = True
            self.try_control(self._newton.system.control.penalty.nearest_to_zero())

    def try_control(self, z: Array) -> None:
        """March for this control. Windows are of no use where the steps cannot follow a front."""
        system = self._newton.system
        is_lost = system.growth * system.longest_step > 1 and not system.is_causal
        if not self._marches or system.is_linear or is_lost:
            return
        if (u := marched(self._newton, z)) is None:
            return
        cost = system.control.at(Unknowns(u, 0.0).array()).cost(z)
        found = TrueState(system.lagrangian.value_at(u) + cost, u, z)
        if self.best is None or found.objective < self.best.objective:
            self.best = found


def state_for(system: System, z: Array, earlier: Array | None = None) -> tuple[Array, float, float]:
    """Return the state, the time up to which it was found, and the last time."""
    if system.is_causal:
        return *sweep(slabs := system.slabs(z)), slabs.levels[-1]
    return *march(windows := system.windows(z), earlier), windows.last


def marched(newton: Newton[Any], z: Array, earlier: Array | None = None) -> Array | None:
    """Return the state for z, exactly or as closely as windows give it, unless it ends early."""
    newton.say("  marching the state through time")
    u, time, last = state_for(newton.system, z, earlier)
    if time < last:
        newton.say(f"  no state was found beyond t = {time:.3g}")
        return None
    return u


def finds_the_state(newton: Newton[Any], search: Callable[[], None]) -> bool:
    """Return whether the iterate could be given a true state: by a sweep, or else by `search`."""
    system: System = newton.system
    if system.is_causal and not system.control.penalty.count_free():
        u, time, last = state_for(system, system.iterate.z)
        newton.refresh(Unknowns(u, system.iterate.p).array())
        return time == last
    with suppress(RoundOff):
        search()
    return newton.error.converged


def find_state(newton: Newton[Any]) -> Array | None:
    """Run plain steps from the marched state of the control that is nearest to zero.

    Where the state is so sensitive that they stall, march again. Return the last marched state.
    """
    z = newton.system.control.penalty.nearest_to_zero()
    u = None
    for _ in range(1 if newton.system.is_causal else SETTINGS.marches):
        if (found := marched(newton, z, u)) is None:
            break
        newton.restart(Unknowns(u := found, 0.0).array())
        if newton.system.is_causal and not newton.system.control.penalty.count_free():
            newton.find_adjoint()
        newton.iterate(SETTINGS.patience)
        if newton.error.converged:
            break
    return u


def least_true_state(
    last: Newton[Any], fresh: Callable[[], Newton[Any]]
) -> tuple[Array, Array] | None:
    """Return the unknowns and the control with the least J whose state equation holds.

    The candidates are the control nearest to zero and those that `last` has kept or ended with.
    One that breaks the state's bounds less comes first. Each is solved for by a `fresh` Newton,
    with both bounds at that control.
    """
    system: System = last.system
    penalty = system.control.penalty
    candidates: list[tuple[Array | None, Array]] = [(None, penalty.nearest_to_zero())]
    for kept in (*last.candidates, system.iterate.values):
        if not isinstance(kept, TrueState):
            u, p = Unknowns.of(kept)
            kept = TrueState(np.nan, u, penalty.project(system.control.at(kept).p_mean(p)))
        candidates.append(kept[1:])
    found = []
    if system.bounds is not None:
        system.bounds.hold(0.0)
    try:
        for guess, z in candidates:
            system.set_penalty(penalty.fixed_at(z))
            if _holds(newton := fresh(), guess):
                objective = system.lagrangian.value_at(system.iterate.u) + system.control.cost(z)
                found.append(
                    ((max(newton.unmet().violation, 1), objective), system.iterate.values, z)
                )
    finally:
        system.set_penalty(penalty)
    return min(found, key=lambda k: k[0])[1:] if found else None


def _holds(newton: Newton[Any], guess: Array | None) -> bool:
    """Return whether the state is found, from the guess or else by marching."""
    newton.restart(newton.system.cold_start if guess is None else Unknowns(guess, 0.0).array())
    with suppress(OutOfSteps, RoundOff):
        is_mild = guess is not None or not newton.system.has_fronts
        if np.isfinite(newton.error.excess) and is_mild and not newton.system.is_causal:
            newton.iterate(SETTINGS.patience)
        if not newton.error.converged:
            find_state(newton)
    newton.free()
    # Where the state is very sensitive, round-off keeps a huge adjoint from converging.
    arrays = newton.residual, newton.system.cold_residual
    defect, cold = (Unknowns.of(residual_norms(k, newton.system)).state for k in arrays)
    size = cold + force_of_the_control(newton.system).state
    return newton.error.converged or bool(defect <= newton.test.rtol * size < np.inf)
