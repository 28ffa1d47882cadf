"""A start for Newton's method from another mesh, with the multipliers of the constraints."""

from dataclasses import dataclass, replace

import numpy as np

from ..mesh.transfer import Nodal
from .constraints.budget import Budget
from .controls.few import Schedule
from .system import System
from .unknowns import Array, Unknowns


@dataclass(frozen=True)
class Guess(Nodal):
    """`density` is the multiplier of the state's bounds, at the nodes."""

    density: Array | None = None
    budget: Budget | None = None
    schedules: list[Schedule] | None = None

    @classmethod
    def of(cls, system: System, *, is_level: bool) -> "Guess":
        """Return the one at a system's iterate."""
        density = system.bounds.density(system.iterate.u) if system.bounds else None
        schedules = system.control.operator.tables(system.iterate.z)
        return cls(system.domain, system.whole_values, is_level, density, system.budget, schedules)

    def __call__(self, system: System) -> Array:
        """Give a system the multipliers, and return its unknowns."""
        if (bounds := system.bounds) and self.density is not None:
            both = replace(self, values=Unknowns(self.density, 0.0).array()).carried(system)
            density = np.nan_to_num(Unknowns.of(both).state)
            bounds.hold(np.maximum(bounds.signs * density[bounds.nodes], 0))
        if system.budget and self.budget:
            system.set_budget(self.budget._replace(limit=system.budget.limit))
        system.schedules = self.schedules
        return super().__call__(system)
