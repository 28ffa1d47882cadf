"""A primal–dual active set method, in which a piece moves only to a neighbouring set.

Where ρ is small beside the effect of a piece, the projection sends it from one bound straight to
the other, and the search across kinks answers with very short steps. Here a piece that leaves a
bound or zero becomes inactive first, and an inactive one stops at the next kink. Steps are full.
That has no guarantee, and mostly finds the sets in a few steps.
"""

from typing import Any

import numpy as np

from ..optimality.control import Control
from ..optimality.unknowns import Array, Unknowns
from .interface import System
from .iteration import Newton
from .step_length import within_linearisation

# It ends once so many steps in a row have moved no fewer pieces than an earlier one.
_PATIENCE = 4
# The sets are read off p̄, which the control's formula divides by ρ.
_LINEAR_RTOL = 1e-4


class Sets:
    """An inactive piece has z = −(p̄ + sign μ) / ρ. Any other is held at its value of `_z`."""

    def __init__(self, control: Control, p_mean: Array) -> None:
        self._control = control
        self._z, self._is_inactive = control.project(p_mean), control.gain(p_mean) > 0
        self._signs = np.sign(self._z)

    def linearised(self, p_mean: Array) -> tuple[Array, Array]:
        """Return z and its gain on these sets. An inactive z may lie beyond its bounds."""
        z = np.where(self._is_inactive, self._free(p_mean), self._z)
        return z, self._is_inactive / self._control.rho

    def follow(self, p_mean: Array) -> int:
        """Move each piece towards the set that p̄ asks for. Return how many have moved."""
        control, (a, b), was_inactive = self._control, self._control.bounds, self._is_inactive
        free, wanted = self._free(p_mean), control.project(p_mean)
        has_crossed = (self._signs * free < 0) & np.greater(control.mu, 0)
        stopped = np.clip(np.where(has_crossed, 0, free), a, b)
        self._is_inactive = np.where(was_inactive, stopped == free, wanted != self._z)
        released = np.sign(np.where(self._z != 0, self._z, wanted))
        self._signs = np.where(was_inactive, self._signs, released)
        self._z = np.where(was_inactive, stopped, self._z)
        return int(control.comm.allreduce(np.count_nonzero(was_inactive != self._is_inactive)))

    def _free(self, p_mean: Array) -> Array:
        return np.asarray(-(p_mean + self._signs * self._control.mu) / self._control.rho)


def has_few_pieces(system: System) -> bool:
    """Return whether the pieces that can move are fewer than the nodes, and form no groups.

    With more pieces many patterns load no node. The sets then cycle, and the descent is faster.
    """
    control = system.control
    is_open = np.broadcast_to(np.less(*control.bounds), len(control.measures))
    pieces, nodes = system.comm.allreduce(np.array([np.count_nonzero(is_open), len(system.masses)]))
    return control.groups is None and bool(0 < pieces < nodes)


def find_the_sets(newton: Newton[Any]) -> None:
    """Take steps until the sets stay. If they do not, go back to the start."""
    system = newton.system
    start, sets = system.values, Sets(system.control, system.p_mean)
    fewest, waited = np.inf, 0
    while waited < _PATIENCE:
        z, gain = sets.linearised(system.p_mean)
        shift = Unknowns(system.control.load(system.z - z), 0.0).array()
        system.hold(z, gain)
        residual = np.where(system.pinned, 0, newton.residual + shift)
        direction = newton.direction(residual, _LINEAR_RTOL, (float(not newton.is_close), 0.0))
        length = 0.0 if newton.linear_failure else within_linearisation(system, direction, 1.0)
        if not newton.advance(direction, length, "semismooth"):
            break
        if newton.error.converged or not (moved := sets.follow(system.p_mean)):
            return
        fewest, waited = (moved, 0) if moved < fewest else (fewest, waited + 1)
    newton.restart(start)
