"""The conditions of Karush, Kuhn and Tucker for the state's bounds and for the budget.

Stationarity is the control formula, whose gradient from pyadjoint includes the multipliers' terms.
"""

import numpy as np

from ..optimality.constraints.budget import spent
from ..optimality.system import System
from ..optimality.unknowns import Array
from .report import Check, at_most, relative

# The solve aims at a few times 1e-8.
_MET = 1e-6


def of_the_constraints(system: System, u: Array) -> list[Check]:
    """Check the system's multipliers against the state that pyadjoint has for its control."""
    beyond, wrong, gap = [], [], 0.0
    if (bounds := system.bounds) is not None:
        density, sum_of = bounds.density(system.iterate.u), system.comm.allreduce
        limits = bounds.limits[(bounds.signs > 0).astype(int), bounds.nodes]
        g = bounds.signs * (u[bounds.nodes] - limits)
        beyond.append(system.domain.largest(np.maximum(g, 0) / bounds.ranges(u)))
        own = np.maximum(bounds.signs * density[bounds.nodes], 0)
        whole = sum_of(system.masses @ np.abs(density))
        wrong.append(relative(max(whole - bounds.integral(own), 0), whole))
        gap += bounds.integral(own * np.abs(g))
    if (budget := system.budget) is not None:
        left = budget.limit - spent(system.control.penalty, system.iterate.z)
        beyond.append(max(-left, 0) / budget.limit)
        wrong.append(float(budget.multiplier < 0))
        gap += abs(budget.multiplier * left)
    if not beyond:
        return []
    return [
        at_most("feasibility", max(beyond), _MET),
        at_most("sign of the multipliers", max(wrong), _MET),
        at_most("complementarity", relative(gap, system.magnitude), _MET),
    ]
