"""The values of the state's bounds at the vertices, and how the data stand to them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np

from ...backend.numbering import cell_nodes, least_at_nodes, with_halo
from ...errors import InputError
from ...problem.expressions import is_cellwise
from ...problem.materials import ByMaterial
from ..component import Component
from ..controls.initial import FirstFacets
from ..controls.joined import MeshControl
from ..measured import Flags
from ..mesh_data import checked_values
from ..offset import ROUND_OFF
from ..unknowns import Array

SIDES = (-1, "lower"), (1, "upper")
# Data that lie no further beyond a bound, in their own range, only touch it.
_TOUCHING = 1e-6


def limits_of(c: Component) -> Array:
    """Return the lower and the upper bound, less the offset. An absent one is infinite."""
    pair = enumerate(c.part.state_bounds or (None, None))
    lower, upper = (_at_vertices(c, f"state_bounds{c.index}[{i}]", k, SIDES[i][0]) for i, k in pair)
    if place := c.domain.place((lower > upper) | (lower == np.inf) | (upper == -np.inf)):
        raise InputError(f"state_bounds{c.index}: no state lies within them near {place}")
    return np.array([lower, upper]) - c.nodal_offset


def check_datum(c: Component, limits: Array, name: str, where: Flags, values: Array) -> None:
    """Raise if a datum with these values lies beyond a bound."""
    domain = c.domain
    noise = _TOUCHING * c.spread + ROUND_OFF * domain.largest((values + c.nodal_offset)[where])
    for (sign, side), limit in zip(SIDES, limits, strict=True):
        excess = np.where(where, sign * (values - limit), -np.inf)
        if (most := domain.largest(np.maximum(excess, 0))) > noise:
            raise InputError(
                f"{name}{c.index} breaks the {side} one of state_bounds by {most:.3g} at "
                f"{domain.place(excess == most)}, where no control can mend that"
            )


def within_limits(control: MeshControl, components: Sequence[Component]) -> MeshControl:
    """Narrow the bounds of each InitialControl, so that u₀ + gain · z keeps those of the state.

    A vertex sees only the mean of its facets, so a bound there would let z alternate beyond it.
    """
    parts = [k for k in control.operator.parts if isinstance(k.operator, FirstFacets)]
    if not parts:
        return control
    if len({k.component for k in parts}) < len(parts):
        raise InputError("state_bounds cannot go with several InitialControls of one component")
    lower, upper = (np.full(len(control.operator.measures), k) for k in control.penalty.bounds)
    for k in parts:
        c, facets, rows = components[k.component], k.operator, k.pieces
        first = c.first_values if c.is_causal else np.nan_to_num(c.nodal_initial)
        below, above = (with_halo(c.domain.p1, k - first)[facets.vertices] for k in limits_of(c))
        room = np.array([below.max(axis=1), above.min(axis=1)])
        gain = np.broadcast_to(facets.own_gain, room.shape[1])
        ends = np.sort(room / np.where(gain, gain, 1), axis=0)
        stated = np.where(gain, [lower[rows], upper[rows]], 0)
        slack = _TOUCHING * c.spread / np.abs(np.where(gain, gain, 1))
        is_empty = np.maximum(stated[0], ends[0]) > np.minimum(stated[1], ends[1]) + slack
        if place := facets.place(is_empty | (room[0] > room[1])):
            raise InputError(
                f"initial{c.index} breaks state_bounds near {place}, where the bounds of the "
                "InitialControl let it not mend that"
            )
        narrowed = np.clip(ends, lower[rows], upper[rows])
        lower[rows], upper[rows] = np.where(gain, narrowed, [lower[rows], upper[rows]])
    return replace(control, penalty=replace(control.penalty, bounds=(lower, upper)))


def _at_vertices(c: Component, name: str, bound: Any, sign: int) -> Array:
    """Where materials or cells with different bounds meet, the tightest holds."""
    domain = c.domain
    least, corners = np.full(domain.owned, np.inf), cell_nodes(domain.p1)
    for label, datum, cells in _pieces(c, name, bound):
        where = domain.cell_load(1.0 * cells) > 0
        value = c.datum(label, datum, kind="bound", needed=None if cells is True else where)
        if not isinstance(datum, float) and is_cellwise(value):
            on_cells = sign * fd.Function(domain.dg0).interpolate(value).dat.data_ro
            own = least_at_nodes(domain.p1, np.where(cells, on_cells, np.inf)[:, None], corners)
        else:
            own = np.where(where, sign * domain.at_vertices(value), np.inf)
        least = np.minimum(
            least, checked_values(label, own, "bound", domain, domain.owned_vertices)
        )
    return sign * least


def _pieces(c: Component, name: str, bound: Any) -> Iterator[tuple[str, Any, Any]]:
    if isinstance(bound, ByMaterial):
        for material, own in bound.items():
            cells = c.datum.region(name, (material,), c.datum.cells).shares > 0
            yield f"{name}[{material!r}]", own, cells
    elif bound is not None:
        yield name, bound, True
