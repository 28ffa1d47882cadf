"""The costs of the state, with the term of its bounds. This is what Newton's steps lower."""

from typing import Any, NamedTuple

import numpy as np

from ..unknowns import Array


class Lagrangian(NamedTuple):
    """It offers `newton.interface.Objective`. `weight` is the curvature that judges sizes."""

    objective: Any
    bounds: Any
    weight: float
    sizes: float | Array
    volume: float

    @property
    def is_quadratic(self) -> bool:
        """Only a multiplier that is held has no kinks."""
        return bool(self.objective.is_quadratic and self.bounds.is_held)

    def value_at(self, u: Array) -> float:
        """Return the sum of both."""
        return float(self.objective.value_at(u) + self.bounds.value_at(u))

    def magnitude_at(self, u: Array) -> float:
        """Return the moduli of the costs, and the penalty of the violation."""
        beyond = self.bounds.multipliers(u) * np.maximum(self.bounds.excess(u), 0)
        return float(self.objective.magnitude_at(u) + self.bounds.integral(beyond) / 2)

    def slope_at(self, u: Array, du: Array) -> float:
        """Return its derivative along δu."""
        return float(self.objective.slope_at(u, du) + self.bounds.slope_at(u, du))

    def curvature_at(self, u: Array, du: Array) -> float:
        """Return its second derivative along δu."""
        return float(self.objective.curvature_at(u, du) + self.bounds.curvature_at(u, du))

    def decrement_at(self, u: Array) -> float:
        """Return that of the costs, plus that of a target which pulls as the mean λ does."""
        sizes = self.sizes[self.bounds.nodes] if np.ndim(self.sizes) else self.sizes  # type: ignore[index]
        pull = self.bounds.integral(sizes * self.bounds.multipliers(u))
        return float(self.objective.decrement_at(u) + pull**2 / (2 * self.weight * self.volume))
