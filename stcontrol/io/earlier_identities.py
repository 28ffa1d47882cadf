"""The identities in the checkpoints of earlier releases.

That of 0.1.0 and 0.2.0 has no `identity_version`. It probes equations whose state is measured from
zero and whose actuators are taken at the cells' centres, with the sizes that those releases gave
the components. None of this may change.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError
from ..optimality.coefficients import Coefficients
from ..optimality.component import Component
from ..optimality.costs.readings import lone_readings
from ..optimality.sizes import settled_sizes
from ..optimality.system import System
from ..optimality.unknowns import Array
from ..problem.conditions import Dirichlet
from ..problem.controls import Actuators
from ..problem.costs import Sensors
from ..problem.problem import controls
from .identity import effects
from .sampled_data import AtCentres, WithShapes

_REFUSED = {"a datum": "one that the release which saved it would have refused"}
_OF_SHAPES = "control", "gain", "rho", "mu", "bounds", "reaction", "observation"
_MEANS_OF_SHAPES = 0.05


def first_identity(system: System, **settings: object) -> dict[str, Any]:
    """Return what 0.1.0 and 0.2.0 would have stored for this problem."""
    problem, domain = system.problem, system.domain
    try:
        first = System(problem, domain, system.scheme, from_zero=True, data_on=AtCentres)
    except InputError:
        return _REFUSED
    return effects(first, _sizes(first.coefficients), settings, is_first=True)


def second_identity(system: System, **settings: object) -> dict[str, Any]:
    """Return what 0.3.0 would have stored. What depends on shapes gets a `tolerance`."""
    try:
        problem = replace(
            system.problem, costs=list(map(_without_lone_readings, system.problem.costs))
        )
        second = System(problem, system.domain, system.scheme, data_on=WithShapes)
    except InputError:
        return _REFUSED
    found = effects(second, second.coefficients.sizes, settings, is_first=False)
    if any(isinstance(k, Actuators) for k in controls(system.problem)):
        for name in (k for k in found if k.startswith(_OF_SHAPES) and isinstance(found[k], dict)):
            found[name]["tolerance"] = _MEANS_OF_SHAPES
    return found


def _without_lone_readings(cost: Any) -> Any:
    if not isinstance(cost, Sensors):
        return cost
    values = np.where(lone_readings(cost.values), np.nan, cost.values)
    return Sensors(cost.points, cost.times, values, cost.weight, cost.component)


def _sizes(k: Coefficients) -> Array:
    if len(k.components) == 1:
        return np.ones(1)
    rates = np.abs(k.evaluated(0 * k.nodal_offset)[..., 0]).sum(axis=0)
    forces = k.domain.comm.allreduce(rates) / k.domain.p1.dim()
    return settled_sizes(
        k.components,
        k.objective.weights,
        k.evaluated,
        np.array(list(map(_size, k.components))),
        forces,
    )


def _size(c: Component) -> float:
    domain, decay = c.domain, 1 / c.domain.lengths[-1] + c.drain
    values = [own[where] for where, own in c.given]
    values += [c.whole_target, domain.at_vertices(c.source) / decay]
    for wall in (k for k in c.walls if not isinstance(k.condition, Dirichlet)):
        flux = domain.at_vertices(c.wall_datum(wall, "flux"))[wall.vertices]
        values.append(flux / domain.lengths[:-1].min() / decay)
    return domain.largest(np.nan_to_num(np.concatenate(values), posinf=0, neginf=0))
