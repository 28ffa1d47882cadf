"""A mesh with levels of time, broken into its slabs. A P1 function may then jump at each level.

The cells stay. A vertex has a node before its level and one after it, but for the first and the
last level. Slab n lies between the layers of nodes 2n and 2n + 1.
"""

import itertools
from functools import cached_property, reduce
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from ..backend.broken import Nodes
from ..backend.lean import is_built_here
from ..backend.numbering import cell_nodes, least_at_nodes, summed, with_halo
from ..backend.phases import phase
from .arrays.simplices import Array, Indices
from .domain import Domain, once_per_mesh
from .functions import field
from .parallel.links import global_links
from .slabs import time_levels

BEFORE, AFTER = SIDES = range(2)


def has_levels(domain: Domain) -> bool:
    """Return whether Q is a stack of slabs with straight cells, each on the whole of the last."""
    return levels_of(domain) is not None


@once_per_mesh
def levels_of(domain: Domain) -> Array | None:
    """Return the times of such a stack, or else None."""
    if not domain.is_straight() or (levels := time_levels(domain)) is None:
        return None
    durations = np.ptp(domain.surface_corners()[domain.surface("wall"), :, -1], axis=1)
    return None if domain.anywhere(durations <= domain.slack) else levels


@once_per_mesh
@phase("meshes")
def broken(domain: Domain) -> "Broken":
    """Return the slabs of a mesh that `has_levels`."""
    return Broken(domain)


class Broken(Domain):
    """The same mesh, whose `p1` has two nodes at each inner vertex. They stand for its vertices.

    For each node, the halo's too, `vertex` is that of the `unbroken` Domain, and `layer` the
    number of its layer. Owned nodes rise with their layer. `sides` has the two nodes of each
    vertex, or its only one twice. `slab` has the number of each owned cell's slab.
    """

    def __init__(self, domain: Domain) -> None:
        vars(self).update(vars(domain), _kept={})
        self._unbroken = domain
        self.levels: Array = np.asarray(levels_of(domain))
        level = np.searchsorted(self.levels, domain.vertices()[:, -1], side="right") - 1
        level = level.astype(PETSc.IntType)
        self._number(level)
        cells = cell_nodes(domain.p1, with_halo=True)
        slab = reduce(np.minimum, (level[corner] for corner in cells.T))
        self.slab: Indices = slab[: len(cell_nodes(domain.p1))]
        nodes = [self.sides.ravel()[2 * corner + (level[corner] == slab)] for corner in cells.T]
        shared = global_links(self.owned, self._numbers[self.owned :], self.comm)
        self.p1 = Nodes(self.mesh, shared, np.column_stack(nodes), "broken").space(domain.p1)
        self.p1.dim()

    @property
    def unbroken(self) -> Domain:
        """The Domain with one node at each vertex."""
        return self._unbroken

    @once_per_mesh
    def vertices(self) -> Array:
        """Return the coordinates of this rank's nodes, followed by those of its halo."""
        return np.asarray(self.unbroken.vertices()[self.vertex])

    def cell_volumes(self) -> Array:
        """See `Domain`."""
        return self.unbroken.cell_volumes()

    def longest_time_step(self) -> float:
        """See `Domain`."""
        return self.unbroken.longest_time_step()

    def longest_space_step(self) -> float:
        """See `Domain`."""
        return self.unbroken.longest_space_step()

    @property
    def twins(self) -> Indices:
        """The `sides` of the owned vertices."""
        return self.sides[: self.unbroken.owned]

    def at_nodes(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return at the owned nodes what has these values at the owned vertices."""
        return values[self.vertex[: self.owned]]

    def on_side(self, values: Array, side: int) -> Array:
        """Return at each owned vertex the value of its node on this side of the level."""
        return values[self.twins[:, side]]

    @cached_property
    def is_after(self) -> NDArray[np.bool_]:
        """Whether each node, the halo's too, lies after its level."""
        return np.asarray(self.layer % 2 == 0)

    def has_levels_of(self, other: "Broken") -> bool:
        """Return whether another mesh has the same times."""
        ours, theirs = self.levels, other.levels
        return len(ours) == len(theirs) and bool(np.abs(ours - theirs).max() <= self.slack)

    @cached_property
    def edges(self) -> Indices | None:
        """The first and the last node of each owned cell's edge along time, if all have one.

        A cell of a cylinder has one edge that joins a vertex to itself at the next level. It keeps
        that edge when the vertices are moved.
        """
        corners = self.edge_corners
        return None if corners is None else np.take_along_axis(cell_nodes(self.p1), corners, 1)

    @cached_property
    def edge_corners(self) -> Indices | None:
        """The places of the `edges` among each cell's corners."""
        points, cells = self.geometry()
        found = self._shortest_edges(points, cells)
        if found is None and is_built_here(self.mesh):
            found = self._shortest_edges(self.mesh.tables.points, cell_nodes(self.unbroken.p1))
        return found

    def corner_points(self, corners: Indices | int) -> Array:
        """Return the coordinates of one corner of each owned cell."""
        points, cells = self.geometry()
        return np.asarray(points[cells[np.arange(len(cells)), corners]])

    @cached_property
    def edge_ends(self) -> list[fd.Function]:
        """The coordinates of both ends of the `edges`, as Functions in DG0."""
        assert self.edge_corners is not None
        space = self.space((self.dimension + 1,), is_cellwise=True)
        return [field(space, self.corner_points(corners)) for corners in self.edge_corners.T]

    @cached_property
    def on_faces(self) -> NDArray[np.bool_]:
        """Which corners of each owned cell make a face on a level. Some cells have none."""
        is_last = ~self.is_after[cell_nodes(self.p1)]
        is_on_level = is_last == (is_last.sum(axis=1, keepdims=True) > 1)
        return np.asarray(is_on_level & (is_on_level.sum(1, keepdims=True) == self.dimension + 1))

    @cached_property
    def face_weights(self) -> fd.Function:
        """In DG0: (d + 1)/2 on a cell that has such a face."""
        lasts = sum(1 - self.is_after[k].view(np.int8) for k in cell_nodes(self.p1).T)
        count = self.dimension + 1
        return field(self.dg0, ((lasts == 1) | (lasts == count)) * count / 2)

    @cached_property
    def face_centres(self) -> fd.Function:
        """In DG0: the centre of that face, or else the cell's."""
        (points, cells), count = self.geometry(), self.dimension + 1
        chosen = self.on_faces | ~self.on_faces.any(axis=1, keepdims=True)
        sums = sum(points[k] * own[:, None] for k, own in zip(cells.T, chosen.T, strict=True))
        return field(self.space((count,), is_cellwise=True), sums / chosen.sum(1, keepdims=True))

    @cached_property
    def mesh_velocity(self) -> Array | None:
        """dx/dt along each of the `edges`, unless they are all upright or there are none."""
        if self.edges is None:
            return None
        first, last = (k.dat.data_ro for k in self.edge_ends)
        moves = last[:, :-1] - first[:, :-1]
        if not self.anywhere(np.abs(moves) > 1e-12 * self.lengths[:-1]):
            return None
        return np.asarray(moves / self.cell_steps[:, None])

    @property
    def cell_steps(self) -> Array:
        """The length in time of each owned cell."""
        return np.asarray(np.diff(self.levels)[self.slab])

    @cached_property
    def areas(self) -> Array:
        """The share of Ω that belongs to each node after a level, the halo's too. Others have 0."""
        cells, is_after = cell_nodes(self.p1), self.is_after
        count = self.dimension + 1
        stands = np.flatnonzero(sum(is_after[corner] for corner in cells.T) == count)
        # A cell's volume is that of its base times Δt / (d + 1), and the base has d + 1 corners.
        shares = self.cell_volumes()[stands] / self.cell_steps[stands]
        return with_halo(self.p1, summed(self.p1, cells[stands], shares)) * is_after

    def _number(self, level: Indices) -> None:
        """Give nodes to the vertices, which lie on these levels. The owner of a vertex has both."""
        plain, steps = self.unbroken, len(self.levels) - 1
        vertex, side = np.nonzero(np.column_stack([level > 0, level < steps]))
        layer = 2 * level[vertex] + side - 1
        is_owned = vertex < plain.owned
        order = np.argsort(np.where(is_owned, layer, 2 * steps), kind="stable")
        self.vertex: Indices = vertex[order].astype(PETSc.IntType)
        self.layer: Indices = layer[order].astype(PETSc.IntType)
        self.owned, side = int(is_owned.sum()), side[order]
        sides = np.full((len(level), 2), -1, dtype=PETSc.IntType)
        sides[self.vertex, side] = np.arange(len(order))
        self.sides: Indices = np.where(sides < 0, sides[:, ::-1], sides)
        first = self.comm.scan(self.owned) - self.owned
        numbers = [with_halo(plain.p1, first + own) for own in self.sides[: plain.owned].T]
        self._numbers = np.column_stack(numbers)[self.vertex, side]

    def _shortest_edges(self, points: Array, cells: Indices) -> Indices | None:
        """Return each cell's rising edge that is shortest in space, if these pair all nodes off."""
        nodes = cell_nodes(self.p1)
        is_last = [~self.is_after[corner] for corner in nodes.T]
        places = np.ascontiguousarray(points[:, :-1].T)
        least, corners = np.full(len(nodes), np.inf), np.zeros((len(nodes), 2), dtype=np.int8)
        for i, j in itertools.combinations(range(nodes.shape[1]), 2):
            squares = reduce(np.add, ((k[cells[:, i]] - k[cells[:, j]]) ** 2 for k in places))
            rows = np.flatnonzero((is_last[i] != is_last[j]) & (squares < least))
            least[rows], corners[rows] = squares[rows], (i, j)
            corners[rows[is_last[i][rows]]] = j, i
        ends = np.take_along_axis(nodes, corners, 1)
        others = self._numbers[ends[:, ::-1]].astype(float)
        lowest, highest = (k * least_at_nodes(self.p1, k * others, ends) for k in (1, -1))
        return None if self.anywhere(lowest != highest) else corners
