"""The Kuhn mesh of a grid, written down by arithmetic, each MPI rank its own block.

Every simplex of that mesh, of any dimension, is a path of vertices that only rises: it starts at
a grid point, and each step adds one to some axes that no other step uses. The simplices with the
same steps, which we call a kind, fill a grid of their own. So facets, markers and owners follow
from indices, where a general mesh needs a search.
"""

import functools
import itertools

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import NDArray

from ...backend.labels import FACET_LABEL, add_label
from ...backend.plex import FACETS, ORIENTATIONS, link_halo, plex_from_cones
from ..arrays.simplices import Indices, Simplices
from ..parallel.partition import Block, partition

Kind = tuple[tuple[int, ...], ...]
"""The vertices of a simplex in rising order, relative to its first."""


def kuhn_plex(axes: list[NDArray[np.float64]], comm: MPI.Comm) -> PETSc.DMPlex:
    """Return the distributed mesh of the grid with these coordinates, with one layer of halo."""
    divisions = tuple(len(axis) - 1 for axis in axes)
    blocks = partition(divisions, comm.size)
    local = _Numbering(blocks[comm.rank].with_halo(divisions))
    cones, orientations = zip(*(_cones(local, k) for k in range(len(axes) + 1)), strict=True)
    (vertex,) = _kinds(len(axes), 0)
    grids = np.meshgrid(*map(np.take, axes, local.positions(vertex)), indexing="ij")
    points = np.column_stack([grid.ravel(order="F") for grid in grids])
    plex = plex_from_cones(cones, orientations, points, comm)
    add_label(plex, FACET_LABEL, _faces(local, divisions))
    if comm.size > 1:
        link_halo(plex, cones, _owners(local, blocks, divisions, comm), comm)
    return plex


def kuhn_arrays(axes: list[NDArray[np.float64]]) -> Simplices:
    """Return the whole mesh of that grid."""
    shape = np.array([len(axis) for axis in axes])
    numbers = np.arange(shape.prod(), dtype=PETSc.IntType).reshape(shape, order="F")

    def paths(grid: Indices) -> Indices:
        firsts = grid[(slice(-1),) * grid.ndim].ravel()
        kinds = _kinds(grid.ndim, grid.ndim)
        steps = np.array([[grid[corner] for corner in kind] for kind in kinds]) - grid.flat[0]
        return np.add.outer(firsts, steps).reshape(-1, grid.ndim + 1)

    points = np.column_stack([k.ravel(order="F") for k in np.meshgrid(*axes, indexing="ij")])
    ends = enumerate(itertools.product(range(len(axes)), (0, -1)), start=1)
    return Simplices(points, paths(numbers), {m: paths(numbers.take(i, a)) for m, (a, i) in ends})


@functools.cache
def _kinds(axes: int, dimension: int) -> list[Kind]:
    corners = sorted(itertools.product((0, 1), repeat=axes))
    paths = ((corners[0], *rest) for rest in itertools.combinations(corners[1:], dimension))
    return [path for path in paths if np.all(np.diff(path, axis=0) >= 0)]


class _Numbering:
    """The numbers of all simplices in a block, line by line along the first axis, time last.

    All kinds of one dimension share a line, so that a simplex and its facets are near in memory.
    """

    def __init__(self, block: Block) -> None:
        self.block, self.axes = block, len(block.start)
        self.ranges: dict[int, range] = {}
        self._line_starts: dict[Kind, Indices] = {}
        self.size = 0
        for dimension in (self.axes, 0, *range(self.axes - 1, 0, -1)):
            kinds = _kinds(self.axes, dimension)
            lengths = np.zeros([*(n + 1 for n in block.shape[:0:-1]), len(kinds)], dtype=int)
            for i, kind in enumerate(kinds):
                along, *across = map(len, self.positions(kind))
                lengths[..., i][tuple(map(slice, across[::-1]))] = along
            starts = self.size + np.cumsum(lengths).reshape(lengths.shape) - lengths
            self._line_starts |= {kind: starts[..., i] for i, kind in enumerate(kinds)}
            self.ranges[dimension] = range(self.size, self.size + int(lengths.sum()))
            self.size = self.ranges[dimension].stop

    def positions(self, kind: Kind) -> list[Indices]:
        """Return for each axis the indices at which simplices of this kind start."""
        ends = np.add(self.block.stop, 1) - kind[-1] if self.block.size else self.block.start
        return list(map(np.arange, self.block.start, ends))

    def numbers(self, kind: Kind, positions: list[Indices]) -> Indices:
        """Return the numbers of the simplices that start at the product of `positions`."""
        along, *across = map(np.subtract, positions, self.block.start)
        starts = self._line_starts[kind][np.ix_(*across[::-1])]
        return np.add.outer(starts, along, dtype=PETSc.IntType).ravel()


def _cones(local: _Numbering, dimension: int) -> tuple[Indices, Indices]:
    facets, numbers = FACETS.get(dimension, []), local.ranges[dimension]
    cones = np.empty((len(numbers), len(facets)), dtype=PETSc.IntType)
    orientations = np.empty(cones.shape, dtype=np.int8)
    for kind in _kinds(local.axes, dimension):
        vertices, positions = list(kind), local.positions(kind)
        rows = local.numbers(kind, positions) - numbers.start
        # PETSc's reference triangle has a positive determinant, and its tetrahedron a negative.
        if dimension == local.axes and np.linalg.det(kind[1:]) * (-1) ** dimension < 0:
            vertices[:2] = vertices[1], vertices[0]
        for column, facet in enumerate(facets):
            corners = [vertices[j] for j in facet]
            path = sorted(corners)
            facet_kind = tuple(map(tuple, np.subtract(path, path[0]).tolist()))
            cones[rows, column] = local.numbers(facet_kind, list(map(np.add, positions, path[0])))
            orientations[rows, column] = ORIENTATIONS[tuple(map(path.index, corners))]
    return cones, orientations


def _faces(local: _Numbering, divisions: tuple[int, ...]) -> dict[int, Indices]:
    faces = {}
    for axis, side in itertools.product(range(local.axes), (0, 1)):
        facets = []
        for kind in _kinds(local.axes, local.axes - 1):
            if not kind[-1][axis]:
                positions = local.positions(kind)
                positions[axis] = positions[axis][positions[axis] == side * divisions[axis]]
                facets.append(local.numbers(kind, positions))
        faces[2 * axis + side + 1] = np.concatenate(facets)
    return faces


def _owners(
    local: _Numbering, blocks: list[Block], divisions: tuple[int, ...], comm: MPI.Comm
) -> Indices:
    """Link each simplex of the halo to its owner, who has the little box in which it starts."""
    links = [np.empty((0, 3), dtype=PETSc.IntType)]
    for rank, block in enumerate(blocks):
        apart = np.less(local.block.stop, block.start) | np.greater(local.block.start, block.stop)
        if rank == comm.rank or apart.any():
            continue
        remote = _Numbering(block.with_halo(divisions))
        for dimension in range(local.axes + 1):
            for kind in _kinds(local.axes, dimension):
                positions = local.positions(kind)
                for axis, n in enumerate(divisions):
                    box = np.minimum(positions[axis], n - 1)
                    inside = (block.start[axis] <= box) & (box < block.stop[axis])
                    positions[axis] = positions[axis][inside]
                here, there = local.numbers(kind, positions), remote.numbers(kind, positions)
                links.append(np.column_stack([here, np.full_like(here, rank), there]))
    return np.concatenate(links)
