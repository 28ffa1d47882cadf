"""Kuhn meshes of boxes: building one, and recognising one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ... import arguments
from ...backend.labels import has_inner_facets
from ...backend.numbering import cell_nodes, owned_cells
from ...errors import InputError
from ...progress import building
from ...ranks import checked_comm, together
from ..broken import levels_of
from ..capacity import check_capacity
from ..domain import Domain, once_per_mesh
from .kuhn import kuhn_arrays
from .prisms import prism_mesh


@dataclass(frozen=True)
class Box:
    """A box with `divisions` equal steps along each axis. Time is the last axis."""

    lower: tuple[float, ...]
    upper: tuple[float, ...]
    divisions: tuple[int, ...]

    @property
    def cells(self) -> int:
        """The number of simplices."""
        return math.factorial(len(self.divisions)) * math.prod(self.divisions)

    @property
    def vertices(self) -> int:
        """The number of vertices."""
        return math.prod(n + 1 for n in self.divisions)

    @property
    def strides(self) -> NDArray[np.integer]:
        """What a step along each axis adds to the number of a vertex. Time adds most."""
        return np.cumprod([1, *(n + 1 for n in self.divisions[:-1])])

    @property
    def steps(self) -> NDArray[np.float64]:
        """The length of a step along each axis."""
        return np.asarray(np.subtract(self.upper, self.lower) / self.divisions)

    def points(self, numbers: NDArray[np.integer]) -> NDArray[np.float64]:
        """Return the coordinates of the vertices with these numbers."""
        position = numbers[:, None] // self.strides % np.add(self.divisions, 1)
        return np.asarray(self.lower + position * self.steps)

    def position(self, points: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return `points` in units of the steps, so that vertices have integer positions."""
        return np.asarray((points - self.lower) / self.steps)

    def domain(self, comm: MPI.Comm) -> Domain:
        """Build the Kuhn mesh: every simplex holds the rising diagonal of its little box."""
        axes = [
            np.linspace(lower, upper, n + 1)
            for lower, upper, n in zip(self.lower, self.upper, self.divisions, strict=True)
        ]
        ends = 2 * len(axes) - 1, 2 * len(axes)
        domain = Domain.of(prism_mesh(kuhn_arrays(axes[:-1]), axes[-1].tolist(), comm, ends))
        volumes = np.broadcast_to(domain.lengths.prod() / self.cells, owned_cells(domain.mesh))
        domain.remember(self, find_box)
        domain.remember(self, box_of)
        domain.remember(axes[-1], levels_of)
        domain.remember(volumes, Domain.cell_volumes)  # That spares a kernel.
        domain.remember(float(self.steps[-1]), Domain.longest_time_step)
        domain.remember(float(self.steps[:-1].max()), Domain.longest_space_step)
        return domain


@once_per_mesh
def box_of(_: Domain) -> Box | None:
    """Return the Box that has built this mesh, if one has."""
    return None


def box_mesh(
    n: int | Sequence[int],
    lengths: Sequence[float] = (1, 1),
    final_time: float = 1,
    *,
    comm: MPI.Comm = fd.COMM_WORLD,
    progress: bool = True,
) -> fd.MeshGeometry:
    """Return the Kuhn mesh of Ω × (0, final_time), where Ω is a box with sides `lengths`.

    `lengths` has one, two or three entries. `n` is the number of steps: one number, or one per axis
    with time last. Markers 1 and 2 are the ends of the first axis, 3 and 4 of the second, and so
    on. So the last two markers are the faces at the first and the last time. The ranks of `comm`
    share the mesh. With `progress` a large mesh is announced.
    """
    comm = checked_comm(comm)
    with together(comm) as same:
        box = _checked_box(n, lengths, final_time)
        same |= {"n": box.divisions, "lengths": box.upper[:-1], "final_time": box.upper[-1]}
    check_capacity(f"n={n}", box.cells, len(box.upper) - 1, comm)
    with building(box.cells, comm, progress):
        return box.domain(comm).mesh


def _checked_box(n: object, lengths: object, final_time: object) -> Box:
    sides = arguments.sequence(lengths)
    if not sides:
        raise InputError(f"lengths={lengths!r}: expected the sides of Ω, as in (1,) or (1, 1, 1)")
    if len(sides) > 3:
        raise InputError(f"lengths={sides}: d must be 1, 2 or 3")
    upper = (
        *(arguments.positive(f"lengths[{i}]", side) for i, side in enumerate(sides)),
        arguments.positive("final_time", final_time),
    )
    counts = arguments.sequence(n)
    if counts is None:
        counts = (n,) * len(upper)
    if len(counts) != len(upper):
        raise InputError(f"n={counts}: expected one number, or {len(upper)} with time last")
    divisions = tuple(arguments.integer("n", count, minimum=1) for count in counts)
    return Box((0.0,) * len(upper), upper, divisions)


@once_per_mesh
def find_box(domain: Domain) -> Box | None:
    """Return the Box whose mesh this is, or None.

    The geometry decides, not the mesh's origin, because users move the coordinates of a mesh.
    """
    if not domain.has_plain_coordinates():
        return None
    points = domain.vertices()
    fraction = (points - domain.lower) / domain.lengths
    first_step = np.where(fraction > 1e-7, fraction, 1).min(axis=0, initial=1)
    divisions = np.rint(1 / np.min(domain.comm.allgather(first_step), axis=0))
    box = Box(tuple(domain.lower), tuple(domain.upper), tuple(int(n) for n in divisions))
    if box.vertices != domain.p1.dim():
        return None
    if box.cells != domain.comm.allreduce(owned_cells(domain.mesh)):
        return None
    position = box.position(points)
    index = np.rint(position).astype(np.int32)
    if domain.anywhere(np.abs(position - index) > 1e-6):
        return None
    if domain.anywhere(not _are_kuhn_simplices(index, cell_nodes(domain.p1))):
        return None
    return box if _has_box_markers(domain, box, index) else None


def _are_kuhn_simplices(index: NDArray[np.int32], cells: NDArray[np.integer]) -> bool:
    """Return whether each cell is a path that takes one step up along each axis."""
    heights = np.sort(index.sum(axis=1, dtype=np.int32)[cells], axis=1)
    return bool(np.all(np.diff(heights, axis=1) == 1)) and all(
        np.all(np.ptp(along_axis[cells], axis=1) == 1) for along_axis in index.T
    )


def _has_box_markers(domain: Domain, box: Box, index: NDArray[np.int32]) -> bool:
    for marker in domain.markers:
        axis, side = divmod(marker - 1, 2)
        if not 0 <= axis <= domain.dimension:
            return False
        on_face = index[: domain.owned, axis] == side * box.divisions[axis]
        if has_inner_facets(domain.mesh, marker) or domain.anywhere(
            domain.facets(None, marker)[1] != on_face
        ):
            return False
    return True
