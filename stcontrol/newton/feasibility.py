"""Show that no control keeps the state's bounds, by a few steps of Frank and Wolfe's method.

It lowers φ = ½ ∫ (g₊/range)² over the admissible controls. An adjoint solve gives φ's gradient, and
so the corner of the control's bounds that is best for its tangent. What that tangent gains is the
gap. For a linear equation φ is convex, and no control brings it below φ less the gap.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from ..errors import LinearFailure
from ..optimality.unknowns import Array, Unknowns
from .interface import Bounds, System
from .iteration import Newton
from .settings import SETTINGS
from .true_states import finds_the_state


class Infeasible(Exception):
    """No admissible control meets the bounds. The iterate has the least violation."""


def rule_out(newton: Newton[Any], bounds: Bounds, search: Callable[[], None]) -> None:
    """Raise `Infeasible` if that can be shown quickly. Else leave the iterate as it is."""
    system: System = newton.system
    penalty, start, was_cold = system.control.penalty, system.iterate.values, newton.is_cold
    if system.budget is not None or newton.unmet().violation <= 1:
        return
    try:
        with suppress(LinearFailure):
            _descend(newton, bounds, search)
    finally:
        system.set_penalty(penalty)
    newton.restart(start)
    newton.is_cold = was_cold


def _descend(newton: Newton[Any], bounds: Bounds, search: Callable[[], None]) -> None:
    system: System = newton.system
    penalty, z = system.control.penalty, system.iterate.z
    bounds.hold(0.0)
    system.set_penalty(penalty.fixed_at(z))
    newton.refresh()
    for number in range(SETTINGS.corner_steps):
        u, control = system.iterate.u, system.control
        ranges = bounds.ranges(u)
        shares = bounds.excess(u) / ranges
        beyond = np.maximum(shares, 0)
        pull = bounds.at_nodes(bounds.masses * bounds.signs * beyond / ranges)
        slopes = control.operator.means(_solved(newton, Unknowns(0.0, pull)).adjoint)
        change = np.where(slopes, np.where(slopes > 0, *penalty.bounds) - z, 0)
        gap, value = -penalty.inner(slopes, change), bounds.integral(beyond**2) / 2
        if number and gap <= SETTINGS.corner_gap * value:
            raise Infeasible
        if not gap < (SETTINGS.hopeful * value if number else np.inf):
            return
        length = 1.0
        if number:  # The first u need not be the state of a control.
            du = _solved(newton, Unknowns(control.operator.load(change), 0.0)).state
            rises, lengths = bounds.excess(u + du) / ranges - shares, 0.7 ** np.arange(20)
            length = min(
                lengths, key=lambda k: bounds.integral(np.maximum(shares + k * rises, 0) ** 2)
            )
        z = np.clip(z + length * change, *penalty.bounds)
        system.set_penalty(penalty.fixed_at(z))
        newton.refresh()
        is_found = finds_the_state(newton, search)
        newton.record(length, "semismooth")
        if not (is_found and newton.unmet().violation > 1):
            return


def _solved(newton: Newton[Any], right: Unknowns) -> Unknowns:
    residual: Array = np.where(newton.system.pinned, 0, -right.array())
    found = newton.direction(residual, SETTINGS.descent_rtol / 10, (1.0, 0.0))
    if newton.linear_failure:
        raise LinearFailure(newton.linear_failure)
    return Unknowns.of(found)
