"""How far to go along a Newton direction. Both rules give the same answer in any units."""

import math

import firedrake as fd
from firedrake.assemble import get_assembler
from ufl.classes import Zero

from ..backend.phases import phase
from ..optimality.system import Array, System

_SHORTEST = 1e-12


class StepLength:
    """The step length rules for the system's iterate and the direction given to `aim`."""

    def __init__(self, system: System) -> None:
        forms = system.forms
        self._direction = fd.Function(system.space)
        self._length = s = fd.Constant(1.0)
        (u, p), (du, dp) = system.iterate, self._direction

        self._curvature = get_assembler(
            forms.observation(du, du, forms.dx) + system.gain * dp**2 * forms.dx_mean
        )
        predicted = system.control - s * system.gain * dp
        self._kinks = get_assembler(
            (predicted - forms.project_control(p + s * dp)) * dp * forms.dx_mean
        )

        value, slope, bend = forms.reaction(u)
        self._is_linear = isinstance(bend, Zero)
        if self._is_linear:
            return
        remainder = forms.reaction(u + s * du)[0] - value - s * slope * du
        self._remainder = get_assembler(remainder**2 * forms.dx)
        rate = abs(slope) + fd.Constant(1 / system.response_time)
        self._linear_terms = get_assembler((rate * du) ** 2 * forms.dx)

    def aim(self, direction: Array) -> None:
        """Set the direction (δu, δp)."""
        self._direction.dat.data[:] = direction

    @phase("line search")
    def across_kinks(self) -> float:
        """Return the length that minimises the dual function along the direction, or 1.

        For a linear state equation in the consistent scheme, the optimality system says that a
        convex function of p is stationary. Its slope along a Newton direction is
        (s − 1)(‖δu‖² + ‖δp̄‖²_inactive / ρ) plus a term from the cells that change their set.
        That formula needs only the projection, so it serves all other problems too.
        """
        curvature = self._curvature.assemble()

        def slope(length: float) -> float:
            self._length.assign(length)
            return float((length - 1) * curvature + self._kinks.assemble())

        if slope(1) <= 0.1 * curvature:
            return 1.0
        low, high = 0.5, 1.0
        while low > _SHORTEST and slope(low) > 0:
            low, high = low / 8, low
        while high > 1.02 * low:
            middle = math.sqrt(low * high)
            low, high = (low, middle) if slope(middle) > 0 else (middle, high)
        # The far end lies past the kink that stopped the step, so the next matrix knows of it.
        return high

    @phase("line search")
    def within_linearisation(self, length: float) -> float:
        """Shorten `length` until the reaction strays by under half the linear terms it moves."""
        if self._is_linear:
            return length
        linear_terms = self._linear_terms.assemble()
        while length > _SHORTEST:
            self._length.assign(length)
            if self._remainder.assemble() <= length**2 / 4 * linear_terms:
                break
            length *= 0.7
        return length
