"""Guess how large each component of a system will be, so that the solver weighs them alike.

The guess changes with the unit of a component as the component does. It never changes a result.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ..problem.conditions import Dirichlet
from .component import Component
from .unknowns import Array, by_node


def component_sizes(components: Sequence[Component], reaction: Callable[[Array], Array]) -> Array:
    """Return powers of two, with 1 for the component that counts most in J.

    `reaction` gives R beside R′ at each owned vertex.
    """
    domain, count = components[0].domain, len(components)
    decay = np.array([1 / domain.lengths[-1] + k.drain for k in components])
    sizes = np.array([_of_its_data(k, rate) for k, rate in zip(components, decay, strict=True)])
    scattered = domain.scattered(domain.owned_vertices())
    shares = by_node([scattered * 101 * (c + 1) % 1 for c in range(count)]).reshape(-1, count)

    def typical(u: Array) -> Array:
        sums = domain.comm.allreduce(np.abs(reaction(u.ravel())).sum(axis=0))
        return np.asarray(sums / domain.p1.dim())

    at_zero, is_first = typical(0 * shares)[:, 0], True
    for _ in range(count + 1):
        if sizes.all() and not is_first:
            break
        slopes, is_first = typical(shares * sizes)[:, 1:], False
        rates, others = decay + slopes.diagonal(), slopes * (1 - np.eye(count))
        driven = (at_zero + others @ sizes) / rates
        if np.array_equal(driven + sizes > 0, sizes > 0):
            # What only the control moves is as large as it must be to move the others.
            effect = (others / np.where(sizes > 0, sizes * rates, np.inf)[:, None]).max(axis=0)
            driven = np.where(sizes > 0, driven, 1 / np.where(effect > 0, effect, np.inf))
        sizes = np.where(sizes > 0.01 * driven, sizes, driven)
    sizes = np.where(sizes > 0, sizes, sizes.max() or 1)
    lead = np.argmax(sizes**2 * [k.attention for k in components])
    return np.asarray(2 ** np.round(np.log2(sizes / sizes[lead])))


def _of_its_data(component: Component, decay: float) -> float:
    domain = component.domain
    forces = [domain.at_vertices(component.source)]
    for wall in component.walls:
        if not isinstance(wall.condition, Dirichlet):
            flux = domain.at_vertices(component.wall_datum(wall, "flux"))[wall.vertices]
            forces.append(flux / domain.lengths[:-1].min())
    values = [component.given_values, component.nodal_target, np.concatenate(forces) / decay]
    return domain.largest(np.nan_to_num(np.concatenate(values), posinf=0, neginf=0))
