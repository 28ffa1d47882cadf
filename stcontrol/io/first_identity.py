"""The identity in the checkpoints of versions 0.1.0 and 0.2.0, which have no `identity_version`.

It probes equations whose state is measured from zero and whose actuators are taken at the cells'
centres, with the sizes that those releases gave the components. None of this may change.
"""

from typing import Any

import numpy as np

from ..errors import InputError
from ..optimality.coefficients import Coefficients
from ..optimality.component import Component
from ..optimality.sizes import settled_sizes
from ..optimality.system import System
from ..optimality.unknowns import Array
from ..problem.conditions import Dirichlet
from .identity import effects


def first_identity(system: System, **settings: object) -> dict[str, Any]:
    """Return what those releases would have stored for this problem."""
    problem, domain = system.problem, system.domain
    try:
        first = System(problem, domain, system.scheme, from_zero=True)
    except InputError:
        return {"a datum": "one that the release which saved it would have refused"}
    return effects(first, _sizes(first.coefficients), settings, is_first=True)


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
