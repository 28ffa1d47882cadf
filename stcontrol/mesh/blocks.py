"""Share the little boxes of a grid among MPI ranks, one rectangular block to each."""

import math
from dataclasses import dataclass

# Blocks are slabs in time until they are this many times wider than thick. The multigrid joins
# vertices of one time, so a cut in time splits no aggregate and costs no iteration.
FLATNESS = 8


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
    """Return the block of each rank, by recursive bisection."""
    return _bisect(Block((0,) * len(divisions), divisions), ranks)


def _bisect(block: Block, ranks: int) -> list[Block]:
    if ranks == 1 or block.size == 1:
        return [block] + [Block(block.start, block.start)] * (ranks - 1)
    *space, time = block.shape
    cut_time = time > 1 and FLATNESS * time > max(space)
    axis = len(space) if cut_time else space.index(max(space))
    length = block.shape[axis]
    cut = min(max(round(length * (ranks // 2) / ranks), 1), length - 1)
    first = min(max(round(ranks * cut / length), 1), ranks - 1)
    middle = block.start[axis] + cut
    lower = Block(block.start, (*block.stop[:axis], middle, *block.stop[axis + 1 :]))
    upper = Block((*block.start[:axis], middle, *block.start[axis + 1 :]), block.stop)
    return _bisect(lower, first) + _bisect(upper, ranks - first)
