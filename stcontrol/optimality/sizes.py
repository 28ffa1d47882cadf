"""Guess how large each component of a system will be, so that the solver weighs them alike.

The guess changes with the unit of a component as the component does, and not with its offset. It
never changes a result.
"""

from collections.abc import Callable, Sequence

import firedrake as fd
import numpy as np

from ..problem.conditions import Dirichlet
from . import terms
from .component import Component
from .mesh_data import assembled
from .offset import ROUND_OFF
from .unknowns import Array, by_node


def component_sizes(
    components: Sequence[Component], weights: Array, reaction: Callable[[Array], Array]
) -> Array:
    """Return powers of two, with 1 for the component that counts most in J.

    `weights` are those of the objective, and `reaction` gives R/c beside R′/c at each owned vertex.
    """
    domain = components[0].domain
    offsets = np.abs([np.full(domain.owned, k.nodal_offset) for k in components]).T
    at_rest = reaction(0 * offsets.ravel())
    noise = ROUND_OFF * np.einsum("vca,va->cv", np.abs(at_rest[..., 1:]), offsets)
    forces = np.array(list(map(_force, components, at_rest[..., 0].T, noise)))
    return settled_sizes(
        components, weights, reaction, np.array(list(map(_spread, components))), forces
    )


def settled_sizes(
    components: Sequence[Component],
    weights: Array,
    reaction: Callable[[Array], Array],
    sizes: Array,
    forces: Array,
) -> Array:
    """Go from the `sizes` of the data to what these `forces` and the other components drive."""
    domain, count = components[0].domain, len(components)
    decay = np.array([1 / domain.lengths[-1] + k.drain for k in components])
    scattered = domain.scattered(domain.owned_vertices())
    shares = by_node([scattered * 101 * (c + 1) % 1 for c in range(count)]).reshape(-1, count)

    def typical(u: Array) -> Array:
        sums = domain.comm.allreduce(np.abs(reaction(u.ravel())).sum(axis=0))
        return np.asarray(sums / domain.p1.dim())

    is_first = True
    for _ in range(count + 1):
        if sizes.all() and not is_first:
            break
        slopes, is_first = typical(shares * sizes)[:, 1:], False
        rates, others = decay + slopes.diagonal(), slopes * (1 - np.eye(count))
        driven = (forces + others @ sizes) / rates
        if np.array_equal(driven + sizes > 0, sizes > 0):
            # What only the control moves is as large as it must be to move the others.
            effect = (others / np.where(sizes > 0, sizes * rates, np.inf)[:, None]).max(axis=0)
            driven = np.where(sizes > 0, driven, 1 / np.where(effect > 0, effect, np.inf))
        sizes = np.where(sizes > 0.01 * driven, sizes, driven)
    sizes = np.where(sizes > 0, sizes, sizes.max() or 1)
    lead = np.argmax(sizes**2 * weights)
    return np.asarray(2 ** np.round(np.log2(sizes / sizes[lead])))


def _spread(c: Component) -> float:
    """Return the spread of its data, unless that is round-off."""
    return c.spread if c.spread > ROUND_OFF * c.domain.largest(np.array(c.nodal_offset)) else 0.0


def _force(c: Component, rate: Array, noise: Array) -> float:
    """Return the mean force over c that moves it off its offset, where R/c is this `rate`."""
    domain, v = c.domain, fd.TestFunction(c.domain.p1)
    masses, is_free = domain.cell_load(1.0), np.ones(domain.owned, dtype=bool)
    forms = [terms.source(c, v), -terms.of_the_offset(c, v)]
    for wall in c.walls:
        if isinstance(wall.condition, Dirichlet):
            is_free &= ~wall.vertices
        else:
            forms.append(terms.wall_flux(c, wall, v))
    loads = np.nan_to_num(
        [*(assembled(k, domain) / c.transport.mean_capacity for k in forms), -masses * rate],
        posinf=0,
        neginf=0,
    )
    net = np.abs(loads.sum(axis=0)) - ROUND_OFF * np.abs(loads).sum(axis=0) - masses * noise
    kept = is_free * np.maximum(net, 0) / c.stiffness
    return float(domain.comm.allreduce(kept.sum()) / domain.volume)
