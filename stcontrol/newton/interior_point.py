"""A primal–dual interior point method for the state's bounds g ≤ 0.

With slacks s they become g + s = 0 and λ s = ν. Eliminating δs and δλ leaves

    λ + δλ = λ + (ν + λ (g + δg)) / s,

so each step is one of Newton's method with a quadratic cost of u. The control stays a projection.
If kinks cut those steps short, the descent takes them. Each s and
each λ stops short of zero on its own, and ν follows their mean product down.
"""

import copy
import math
from typing import Any

import numpy as np

from ..optimality.unknowns import Array
from .descent import Descent
from .interface import Bounds, System
from .iteration import Newton
from .settings import SETTINGS
from .true_states import TrueStates


def stiffness(system: System, bounds: Bounds) -> Array:
    """Return for each constraint about the curvature of J, if u is moved there by the control."""
    of_the_costs = system.weight + system.control.effective_rho / system.response_time**2
    sizes = np.broadcast_to(system.sizes, len(system.masses))[bounds.nodes]
    of_j = system.magnitude / (system.volume * bounds.ranges(system.iterate.u) ** 2)
    return np.maximum(of_the_costs / sizes**2, of_j)


class CentralPath:
    """The slacks and the multipliers. `worth` is about the size of J, once the bounds hold."""

    def __init__(self, newton: Newton[Any], bounds: Bounds) -> None:
        self._newton, self._bounds = newton, bounds
        system: System = newton.system
        u, curvature = system.iterate.u, stiffness(system, bounds)
        g, given, self._measure = bounds.excess(u), bounds.multipliers(u), bounds.integral(1.0)
        self._ranges = bounds.ranges(u)
        gap = bounds.integral(given * np.abs(g) + curvature * np.maximum(g, 0) ** 2 / 2)
        self.worth = system.magnitude + gap
        self._nu = max(gap, SETTINGS.least_first_gap * self.worth) / self._measure
        # The point with λ s = ν that has the same λ − curvature · s.
        lead = given + curvature * g
        larger = (np.abs(lead) + np.sqrt(lead**2 + 4 * curvature * self._nu)) / 2
        self._multipliers = np.where(lead > 0, larger, curvature * self._nu / larger)
        self._slacks = self._nu / self._multipliers

    @property
    def is_lost(self) -> bool:
        """Whether the multipliers have grown as they do if no control can meet the bounds."""
        beyond = np.maximum(self._bounds.excess(self._newton.system.iterate.u), 0)
        return (
            not self._bounds.integral(self._multipliers * beyond) < SETTINGS.hopeless * self.worth
        )

    def linearise(self, least_gap: float = 0) -> None:
        """Give the bounds the next step's λ, for a barrier that adds at least so much to J."""
        newton, bounds = self._newton, self._bounds
        self._g = bounds.excess(newton.system.iterate.u)
        self._slacks = np.maximum(self._slacks, -self._g)
        self._nu = max(self._nu, least_gap / self._measure)
        # This keeps γ finite, and the multipliers in place where they are not unique.
        self._floor = SETTINGS.least_slack * newton.test.violation * self._ranges
        slacks = self._slacks + self._floor + np.maximum(self._g, 0) / SETTINGS.multiplier_rise
        self._gamma = self._multipliers / slacks
        self._estimate = self._multipliers + self._nu / slacks
        # Beyond this distance the barrier is flat, so that λ is exactly zero away from the bounds.
        far = (
            SETTINGS.barrier_width * self._ranges * math.sqrt(self._nu * self._measure / self.worth)
        )
        bounds.hold(self._estimate - self._nu / far, self._gamma)
        newton.refresh()

    def follow(self) -> None:
        """Move the slacks and the multipliers by Newton's last step."""
        newton, bounds = self._newton, self._bounds
        if not (length := newton.history[-1].length):
            return
        s, old = self._slacks, self._multipliers
        g = bounds.excess(newton.system.iterate.u)
        dg = (g - self._g) / length
        new = self._estimate + self._gamma * (self._g + dg)
        self._slacks = np.maximum(s + length * (self._nu - s * new) / old, SETTINGS.kept * s)
        self._multipliers = np.maximum(old + length * (new - old), SETTINGS.kept * old)
        gap = newton.unmet().gap
        if gap * newton.test.rtol < SETTINGS.late_gap:
            usual = bounds.integral(self._multipliers**2) / bounds.integral(self._multipliers)
            is_broken = g > newton.test.violation * self._ranges
            self._multipliers = np.maximum(self._multipliers, is_broken * SETTINGS.lift * usual)
        if length >= SETTINGS.damped and gap > SETTINGS.enough_gap:
            self._lower_the_barrier(np.maximum(g, 0))

    def _lower_the_barrier(self, violation: Array) -> None:
        """ν waits for the violation. Else the multipliers that must yet remove it would die out."""
        newton, bounds = self._newton, self._bounds
        wanted = SETTINGS.reduction * bounds.integral(self._slacks * self._multipliers)
        needless = SETTINGS.last_gap * newton.test.rtol * newton.system.magnitude
        least = max(bounds.integral(violation * self._multipliers), needless)
        self._nu = max(wanted, min(self._nu * self._measure, least)) / self._measure


def along_the_path(newton: Newton[Any], bounds: Bounds) -> bool:
    """Go from the iterate towards a solution within the bounds. Return whether there may be one."""
    path = CentralPath(newton, bounds)
    _plain_steps(newton, path, SETTINGS.path_patience)
    if newton.keeps_bounds or path.is_lost:
        return not path.is_lost
    path.linearise(SETTINGS.restart_gap * path.worth)
    descent = Descent(newton, TrueStates(newton, marches=False), is_near=True)
    handover = SETTINGS.handover / newton.test.rtol
    for _ in range(SETTINGS.path_steps):
        path.linearise(SETTINGS.least_gap * descent.gap)
        descent.forget()
        may_help = descent.step()
        path.follow()
        if newton.keeps_bounds or path.is_lost:
            break
        if not may_help or (newton.error.excess < handover and newton.is_close):
            handover, on_path = (
                newton.error.excess / SETTINGS.handover_again,
                newton.system.iterate.values,
            )
            _plain_steps(
                newton, copy.copy(path), patience=1 if may_help else SETTINGS.path_patience
            )
            if newton.keeps_bounds or not may_help:
                break
            newton.restart(on_path)
    return not path.is_lost


def _plain_steps(newton: Newton[Any], path: CentralPath, patience: int) -> None:
    """Take them until so many in a row are short, or many have not halved the error."""
    short = waited = 0
    best = math.inf
    while short < patience and waited < SETTINGS.path_waiting and not path.is_lost:
        path.linearise()
        length = newton.step()
        path.follow()
        if newton.keeps_bounds or not length:
            return
        short = short + 1 if length < SETTINGS.short else 0
        error = max(newton.error.excess, *newton.unmet())
        best, waited = (error, 0) if error < best / 2 else (best, waited + 1)
