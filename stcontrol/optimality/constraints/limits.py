"""The values of the state's bounds at the vertices, and how the data stand to them."""

from collections.abc import Iterator
from typing import Any

import firedrake as fd
import numpy as np

from ...backend.numbering import least_at_nodes
from ...errors import InputError
from ...mesh.domain import Domain
from ...problem.expressions import is_cellwise
from ...problem.materials import ByMaterial
from ..component import Component
from ..measured import Flags
from ..mesh_data import checked_values
from ..offset import ROUND_OFF
from ..unknowns import Array

SIDES = (-1, "lower"), (1, "upper")
# Data this near a bound, in their own range, touch it.
_TOUCHING = 1e-6
# A wiggle reaches at most so many times as far as u departs from the mean of its neighbours.
_WIGGLE = 3


def limits_of(c: Component) -> Array:
    """Return the lower and the upper bound, less the offset. An absent one is infinite."""
    pair = enumerate(c.part.state_bounds or (None, None))
    lower, upper = (_at_vertices(c, f"state_bounds{c.index}[{i}]", k, SIDES[i][0]) for i, k in pair)
    if place := c.domain.place((lower > upper) | (lower == np.inf) | (upper == -np.inf)):
        raise InputError(f"state_bounds{c.index}: no state lies within them near {place}")
    return np.array([lower, upper]) - c.nodal_offset


def is_touched(c: Component, limits: Array, name: str, where: Flags, values: Array) -> bool:
    """Return whether a datum with these values lies on a bound, and raise if it lies beyond."""
    domain, found = c.domain, False
    noise = _TOUCHING * c.spread + ROUND_OFF * domain.largest((values + c.nodal_offset)[where])
    for (sign, side), limit in zip(SIDES, limits, strict=True):
        excess = np.where(where, sign * (values - limit), -np.inf)
        if (most := domain.largest(np.maximum(excess, 0))) > noise:
            raise InputError(
                f"{name}{c.index} breaks the {side} one of state_bounds by {most:.3g} at "
                f"{domain.place(excess == most)}, where no control can mend that"
            )
        found |= domain.anywhere(excess >= -noise)
    return found


def wiggles(domain: Domain, u: Array) -> Array:
    """Return at each owned vertex how far one component may stray only for want of a finer mesh."""

    def smoothed(values: Array) -> Array:
        return domain.cell_load(domain.cell_means(values)) / domain.cell_load(1.0)

    rough = np.abs(u - smoothed(u))
    return np.asarray(_WIGGLE * np.maximum(rough, smoothed(rough)))


def _at_vertices(c: Component, name: str, bound: Any, sign: int) -> Array:
    """Where materials or cells with different bounds meet, the tightest holds."""
    domain = c.domain
    least = np.full(domain.owned, np.inf)
    for label, datum, cells in _pieces(c, name, bound):
        where = domain.cell_load(1.0 * cells) > 0
        value = c.datum(label, datum, kind="bound", needed=None if cells is True else where)
        if not isinstance(datum, float) and is_cellwise(value):
            on_cells = sign * fd.Function(domain.dg0).interpolate(value).dat.data_ro
            own = least_at_nodes(domain.p1, np.where(cells, on_cells, np.inf))
        else:
            own = np.where(where, sign * domain.at_vertices(value), np.inf)
        least = np.minimum(
            least, checked_values(label, own, "bound", domain, domain.owned_vertices)
        )
    return sign * least


def _pieces(c: Component, name: str, bound: Any) -> Iterator[tuple[str, Any, Any]]:
    if isinstance(bound, ByMaterial):
        for material, own in bound.items():
            yield f"{name}[{material!r}]", own, c.datum.region(name, (material,))
    elif bound is not None:
        yield name, bound, True
