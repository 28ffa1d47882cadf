"""Match a problem's wall conditions to the facets of a mesh."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .errors import InputError
from .mesh.domain import Domain
from .problem import Condition, Problem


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


def find_walls(problem: Problem, domain: Domain) -> list[Wall]:
    """Return the parts of the wall by rising marker. Together they must cover it."""
    uncovered, vertices = domain.facets(domain.on_wall)
    if not isinstance(problem.boundary, Mapping):
        return [Wall(None, problem.boundary, vertices)]
    walls = []
    for marker, condition in sorted(problem.boundary.items()):
        count = 0
        if marker in domain.markers:
            for face, where in (("first", domain.at_start), ("last", domain.at_end)):
                if domain.facets(where, marker)[0]:
                    raise InputError(
                        f"boundary: marker {marker} lies on the end face at the {face} time, "
                        f"which is no wall. {_wall_markers(domain)}"
                    )
            count, vertices = domain.facets(domain.on_wall, marker)
        if not count:
            raise InputError(
                f"boundary: the mesh has no wall with marker {marker}. {_wall_markers(domain)}"
            )
        walls.append(Wall(marker, condition, vertices))
        uncovered -= count
    if uncovered > 0:
        missing = [m for m in _marked_walls(domain) if m not in problem.boundary]
        if missing:
            raise InputError(f"boundary: the walls with markers {missing} have no condition")
        raise InputError(
            f"boundary: {uncovered} facets of the wall have no marker and so no condition. "
            "Mark them, or give one condition for the whole wall."
        )
    return walls


def _marked_walls(domain: Domain) -> list[int]:
    return [marker for marker in domain.markers if domain.facets(domain.on_wall, marker)[0]]


def _wall_markers(domain: Domain) -> str:
    return f"The wall markers of the mesh are {_marked_walls(domain)}."
