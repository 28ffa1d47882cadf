"""Sort the cells, or the facets of a wall, by their place in Ω or by their step in time."""

from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...mesh.arrays.simplices import Array, Indices
from ...mesh.domain import Domain
from ...mesh.slabs import prisms, time_levels


class Grouping(NamedTuple):
    """The group of each owned piece, and the measure of every group: in Ω, or in time."""

    numbers: Indices
    measures: Array


def grouped(domain: Domain, vertices: Indices, measures: Array, sparsity: str) -> Grouping:
    """Return the groups of the simplices with these vertices and measures."""
    if not domain.has_plain_coordinates():
        raise InputError(f"sparsity={sparsity!r} needs a mesh that is not periodic or curved")
    if sparsity == "time":
        if (levels := time_levels(domain, vertices)) is None:
            raise InputError(
                "sparsity='time' has no meaning on this mesh, whose cells do not lie between "
                "levels of time. Use box_mesh or cylinder_mesh, or Actuators."
            )
        times = sum(domain.vertices()[corner, -1] for corner in vertices.T) / vertices.shape[1]
        return Grouping(np.searchsorted(levels, times) - 1, np.diff(levels))
    if (found := prisms(domain, vertices)) is None:
        raise InputError(
            "sparsity='space' has no meaning on this mesh, whose cells do not stand in columns "
            "over a mesh of Ω. Use box_mesh or cylinder_mesh, or Actuators."
        )
    numbers, count = found
    sums = domain.comm.allreduce(np.bincount(numbers, measures, count).astype(float))
    return Grouping(numbers, sums / domain.lengths[-1])
