"""Share a grid, or the vertices of any mesh, among MPI ranks by recursive coordinate bisection."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from ..arrays.simplices import Array, Indices

# Parts are slabs in time until they are this many times wider than thick. The multigrid joins
# vertices of one time, so a cut in time splits no aggregate and costs no iteration.
_FLATNESS = 8
_Part = TypeVar("_Part")


@dataclass(frozen=True)
class Block:
    """The little boxes whose indices lie in start ≤ i < stop on every axis. There may be none."""

    start: tuple[int, ...]
    stop: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of little boxes along each axis."""
        return tuple(stop - start for start, stop in zip(self.start, self.stop, strict=True))

    @property
    def size(self) -> int:
        """The number of little boxes."""
        return math.prod(self.shape)

    def with_halo(self, divisions: tuple[int, ...]) -> "Block":
        """Return the block with all little boxes of the grid that touch it."""
        if not self.size:
            return self
        start = tuple(max(i - 1, 0) for i in self.start)
        return Block(start, tuple(map(min, (i + 1 for i in self.stop), divisions)))


def partition(divisions: tuple[int, ...], ranks: int) -> list[Block]:
    """Return the block of each rank."""

    def split(block: Block, axis: int, ranks: int) -> tuple[Block, Block, int]:
        if block.size <= 1:
            return block, Block(block.start, block.start), 1
        length = block.shape[axis]
        cut = min(max(round(length * (ranks // 2) / ranks), 1), length - 1)
        middle = block.start[axis] + cut
        lower = Block(block.start, (*block.stop[:axis], middle, *block.stop[axis + 1 :]))
        upper = Block((*block.start[:axis], middle, *block.start[axis + 1 :]), block.stop)
        return lower, upper, min(max(round(ranks * cut / length), 1), ranks - 1)

    whole = Block((0,) * len(divisions), divisions)
    return _bisected(whole, ranks, lambda k: [n * (n > 1) for n in k.shape], split)


def partition_points(points: Array, ranks: int) -> list[Indices]:
    """Return the vertices of each rank, in an order in which neighbours stay near."""

    def split(vertices: Indices, axis: int, ranks: int) -> tuple[Indices, Indices, int]:
        order = np.argsort(points[vertices, axis], kind="stable")
        lower, upper = np.split(order, [len(vertices) * (ranks // 2) // ranks])
        return vertices[np.sort(lower)], vertices[np.sort(upper)], ranks // 2

    def extents(vertices: Indices) -> list[float]:
        return list(np.ptp(points[vertices if len(vertices) else [0]], axis=0))

    return _bisected(along_z_curve(points), ranks, extents, split)


def slab_count(width: float, steps: int, ranks: int) -> int:
    """Return the slabs of time for a cylinder that is so many cells wide. They divide `ranks`."""
    most = max(min(steps, 2 * _FLATNESS * steps / width), 1)
    return max(count for count in range(1, ranks + 1) if count <= most and not ranks % count)


def along_z_curve(points: Array) -> Indices:
    """Return an order in which points that are near mostly stay near."""
    shifted, bits = points - points.min(axis=0), 12
    grid = (shifted * ((2**bits - 1) / shifted.max())).astype(np.int64)
    steps, axes = np.arange(2**bits), points.shape[1]
    spread = sum((steps >> bit & 1) << (axes * bit) for bit in range(bits))
    return np.argsort(sum(np.take(spread, grid[:, i]) << i for i in range(axes)), kind="stable")


def _bisected(
    part: _Part,
    ranks: int,
    extents: Callable[[_Part], Sequence[float]],
    split: Callable[[_Part, int, int], tuple[_Part, _Part, int]],
) -> list[_Part]:
    """Return a part for each rank. `split` gives two halves, and the ranks of the first."""
    if ranks == 1:
        return [part]
    *space, time = extents(part)
    axis = len(space) if _FLATNESS * time > max(space) else space.index(max(space))
    lower, upper, first = split(part, axis, ranks)
    return _bisected(lower, first, extents, split) + _bisected(upper, ranks - first, extents, split)
