"""Share points among MPI ranks by recursive coordinate bisection."""

import numpy as np

from ..arrays.simplices import Array, Indices

# Parts are slabs in time until they are this many times wider than thick. The multigrid joins
# vertices of one time, so a cut in time splits no aggregate and costs no iteration.
_FLATNESS = 8


def partition_points(points: Array, ranks: int) -> list[Indices]:
    """Return the vertices of each rank, in an order in which neighbours stay near."""
    return _bisected(points, along_z_curve(points), ranks)


def slab_count(width: float, steps: int, ranks: int) -> int:
    """Return the slabs of time for a cylinder that is so many cells wide. They divide `ranks`."""
    most = max(min(steps, 2 * _FLATNESS * steps / width), 1)
    return max(count for count in range(1, ranks + 1) if count <= most and not ranks % count)


def along_z_curve(points: Array) -> Indices:
    """Return an order in which points that are near mostly stay near."""
    shifted, bits = points - points.min(axis=0), 12
    grid = (shifted * ((2**bits - 1) / (shifted.max() or 1))).astype(np.int64)
    steps, axes = np.arange(2**bits), points.shape[1]
    spread = sum((steps >> bit & 1) << (axes * bit) for bit in range(bits))
    return np.argsort(sum(np.take(spread, grid[:, i]) << i for i in range(axes)), kind="stable")


def _bisected(points: Array, part: Indices, ranks: int) -> list[Indices]:
    if ranks == 1:
        return [part]
    *space, time = np.ptp(points[part if len(part) else [0]], axis=0)
    axis = len(space) if _FLATNESS * time > max(space, default=-1) else np.argmax(space)
    order, first = np.argsort(points[part, axis], kind="stable"), ranks // 2
    lower, upper = (part[np.sort(k)] for k in np.split(order, [len(part) * first // ranks]))
    return _bisected(points, lower, first) + _bisected(points, upper, ranks - first)
