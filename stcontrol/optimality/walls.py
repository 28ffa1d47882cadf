"""Match a problem's wall conditions to the facets of a mesh."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from ufl.core.expr import Expr

from .. import arguments
from ..backend.labels import facets_with, has_inner_facets
from ..errors import InputError
from ..mesh.arrays.simplices import distinct
from ..mesh.domain import END_FACES, Domain
from ..mesh.markers import listed, marker_names
from ..problem.conditions import Boundary, Condition, Dirichlet, Robin
from ..problem.data import Datum
from .probe import has_varying_data


@dataclass(frozen=True)
class Wall:
    """A part of the wall with its condition. The marker None stands for the whole wall."""

    marker: int | None
    condition: Condition
    vertices: NDArray[np.bool_]

    @property
    def name(self) -> str:
        """How a message refers to this part."""
        return "boundary" if self.marker is None else f"boundary[{self.marker}]"

    def has_varying_exchange(self, domain: Domain) -> bool:
        """Return whether what multiplies u in its condition may vary along it."""
        is_number = isinstance(alpha := getattr(self.condition, "alpha", 0.0), float)
        varies = has_varying_data(getattr(self.condition, "reaction", None), domain)
        return varies or not (is_number or arguments.is_constant(alpha))

    @property
    def has_value(self) -> bool:
        """Whether it gives u its value, by pins or by a penalty."""
        return isinstance(self.condition, Dirichlet | Penalised)


@dataclass(frozen=True)
class Penalised(Robin):
    """A Dirichlet wall that a control acts on, as n·κ∇u + alpha (u − value) = 0."""

    value: Datum = 0


def with_controlled_values(
    walls: list[Wall], markers: Sequence[int | str], domain: Domain, alpha: Expr
) -> list[Wall]:
    """Return the walls, with each Dirichlet one `Penalised` if it has one of these markers."""
    numbers = marker_names(domain.mesh).facets
    known = [
        k
        for k in (numbers.get(m) if isinstance(m, str) else m for m in markers)
        if k in domain.markers
    ]

    def is_controlled(wall: Wall) -> bool:
        own = domain.surface("wall", wall.marker)
        return any(domain.anywhere(own & domain.surface(None, marker)) for marker in known)

    return [
        replace(wall, condition=Penalised(alpha, value=wall.condition.value))
        if isinstance(wall.condition, Dirichlet) and is_controlled(wall)
        else wall
        for wall in walls
    ]


def find_walls(boundary: Boundary, domain: Domain) -> list[Wall]:
    """Return the parts of the wall by rising marker. Together they must cover it once."""
    uncovered, vertices = domain.facets("wall")
    if not isinstance(boundary, Mapping):
        return [Wall(None, boundary, vertices)]
    walls, conditions = [], _by_number(boundary, domain)
    for marker, condition in sorted(conditions.items()):
        count = 0
        if marker in domain.markers:
            if has_inner_facets(domain.mesh, marker):
                raise InputError(
                    f"boundary: marker {_listed([marker], domain)} lies on inner facets, where no "
                    "wall condition can hold. Give those a marker of their own, or cut the mesh "
                    f"open along them. {wall_markers(domain)}"
                )
            for face, where in zip(("first", "last"), END_FACES, strict=True):
                if domain.facets(where, marker)[0]:
                    raise InputError(
                        f"boundary: marker {_listed([marker], domain)} lies on the end face at "
                        f"the {face} time, which is no wall. {wall_markers(domain)}"
                    )
            count, vertices = domain.facets("wall", marker)
        if not count:
            raise InputError(
                f"boundary: the mesh has no wall with marker {marker}. {wall_markers(domain)}"
            )
        walls.append(Wall(marker, condition, vertices))
        uncovered -= count
    _check_apart(sorted(conditions), domain)
    if uncovered > 0:
        if missing := [m for m in _marked_walls(domain) if m not in conditions]:
            numbers = _listed(missing, domain)
            raise InputError(f"boundary: the walls with markers [{numbers}] have no condition")
        raise InputError(
            f"boundary: {uncovered} facets of the wall have no marker and so no condition. "
            "Mark them, or give one condition for the whole wall."
        )
    return walls


def _by_number(boundary: Mapping[int | str, Condition], domain: Domain) -> dict[int, Condition]:
    numbers, conditions = marker_names(domain.mesh).facets, dict[int, Condition]()
    for key, condition in boundary.items():
        if isinstance(key, str) and key not in numbers:
            raise InputError(
                f"boundary: the mesh has no wall marker named {key!r}. {wall_markers(domain)}"
            )
        marker = numbers[key] if isinstance(key, str) else key
        if marker in conditions:
            raise InputError(f"boundary: marker {_listed([marker], domain)} has two conditions")
        conditions[marker] = condition
    return conditions


def _check_apart(markers: list[int], domain: Domain) -> None:
    """Raise if a facet has two of the markers, as it can in a file with nested groups."""
    facets = {marker: facets_with(domain.mesh, marker) for marker in markers}
    every = np.concatenate([np.empty(0, dtype=int), *facets.values()])
    for pair in (
        itertools.combinations(markers, 2)
        if domain.anywhere(len(distinct(every)) < len(every))
        else ()
    ):
        if domain.anywhere(np.isin(facets[pair[0]], facets[pair[1]])):
            raise InputError(
                f"boundary: the markers [{_listed(list(pair), domain)}] share facets, "
                "which would have two conditions"
            )


def _marked_walls(domain: Domain) -> list[int]:
    return [marker for marker in domain.markers if domain.facets("wall", marker)[0]]


def wall_markers(domain: Domain) -> str:
    """Return the sentence of a message that lists the markers of the wall."""
    hint = "" if domain.markers else " If a second file holds them, read the mesh with facets=."
    return f"The wall markers of the mesh are [{_listed(_marked_walls(domain), domain)}].{hint}"


def _listed(markers: list[int], domain: Domain) -> str:
    return listed(markers, marker_names(domain.mesh).facets)


def marked_walls(label: str, markers: Any, domain: Domain) -> NDArray[np.bool_]:
    """Return which owned exterior facets have one of these markers. Messages use the `label`."""
    numbers = marker_names(domain.mesh).facets
    is_wall = domain.surface("wall")
    chosen = np.zeros_like(is_wall)
    for given in markers:
        marker = numbers.get(given, -1) if isinstance(given, str) else given
        if marker not in domain.markers:
            cause = f"the mesh has no wall with marker {given!r}"
        elif has_inner_facets(domain.mesh, marker):
            cause = f"marker {given!r} lies on inner facets, which are no wall"
        elif domain.anywhere((own := domain.surface(None, marker)) & ~is_wall):
            cause = f"marker {given!r} lies on an end face, which is no wall"
        else:
            chosen |= own
            continue
        raise InputError(f"{label}: {cause}. {wall_markers(domain)}")
    return chosen
