"""How the simplices of a mesh lie in time: between levels, in columns, or across given times."""

from collections.abc import Iterator
from functools import reduce
from typing import Any

import numpy as np

from ..backend.numbering import cell_nodes
from .arrays.simplices import Array, Indices, distinct
from .domain import Domain, once_per_mesh

_SAME = 1e-9
_MIXER = 0x61C8864680B583EB  # 2⁶⁴ over the square of the golden ratio.


def time_levels(domain: Domain, simplices: Indices | None = None) -> Array | None:
    """Return the times, if each simplex lies between one and the next. The default is all cells."""
    simplices = cell_nodes(domain.p1) if simplices is None else simplices
    is_used = np.zeros(len(domain.vertices()), dtype=bool)
    is_used[simplices] = True
    times = domain.vertices()[:, -1]
    levels = _ticks(domain, times[is_used], domain.slack)
    index = np.searchsorted(levels, times, side="right").astype(np.int32)
    corners = [index[corner] for corner in simplices.T]
    if domain.anywhere(reduce(np.maximum, corners) - reduce(np.minimum, corners) != 1):
        return None
    return levels


def step_ends(domain: Domain) -> Array:
    """Return the levels of time, or else those of equal steps as long as the average cell."""
    if (levels := time_levels(domain)) is not None:
        return levels
    total = domain.comm.allreduce(domain.cell_extents([-1]).sum())
    count = int(domain.lengths[-1] * domain.dg0.dim() / total + 0.5001)
    return np.linspace(domain.lower[-1], domain.upper[-1], count + 1)


def prisms(domain: Domain, simplices: Indices) -> tuple[Indices, int] | None:
    """Number the simplices by the simplex of Ω over which they stand, and count those.

    There are none unless the simplices fill such columns from the first time to the last.
    """
    places, count = _places(domain)
    if domain.p1.dim() < 2 * count:
        return None
    feet, times = places[simplices], domain.vertices()[:, -1]
    heights, twins = np.zeros(len(feet)), np.zeros(len(feet), dtype=np.int8)
    for i, j in zip(*np.triu_indices(feet.shape[1], 1), strict=True):
        rows = np.flatnonzero(feet[:, i] == feet[:, j])
        heights[rows], twins[rows] = (
            np.abs(np.diff(times[simplices[rows][:, [i, j]]])[:, 0]),
            twins[rows] + 1,
        )
    if domain.anywhere(twins != 1):
        return None
    # Each pass joins the next higher foot to the number of those before.
    numbers = foot = reduce(np.minimum, feet.T)
    for _ in range(feet.shape[1] - 2):
        foot = reduce(np.minimum, (np.where(k > foot, k, count) for k in feet.T))
        numbers, total = _numbered(domain, numbers.astype(np.int64) * count + foot)
    if feet.shape[1] == 2:
        numbers, total = _numbered(domain, numbers)
    spans = domain.comm.allreduce(np.bincount(numbers, heights, total).astype(float))
    is_whole = np.allclose(spans, (feet.shape[1] - 1) * domain.lengths[-1], 1e-7, 0)
    return (numbers, total) if is_whole else None


def place_keys(domain: Domain, points: Array) -> Indices:
    """Return a number for each point that depends on its x alone."""
    shares = (points - domain.lower)[:, :-1] / domain.lengths[:-1]
    factors = np.array([1, 2**31, _MIXER])  # The third overflows, which is as good as a hash.
    return np.asarray((shares * 1e9 + 0.37).astype(np.int64) @ factors[: shares.shape[1]])


def place_tags(domain: Domain, points: Array) -> Indices:
    """Return such numbers that look random, so that their sum tells sets of places apart."""
    return np.asarray(mixed(place_keys(domain, points).view(np.uint64)).view(np.int64))


def mixed(state: Any) -> Any:
    """Return the next numbers of the generator SplitMix64."""
    state = state + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        state = (state ^ state >> np.uint64(shift)) * np.uint64(factor)
    return state ^ state >> np.uint64(31)


def overlaps(domain: Domain, ends: Array, cells: Indices) -> Iterator[tuple[Indices, Array]]:
    """Yield for each interval the simplices that reach into it, and their shares in it."""
    times = np.array(domain.vertices()[:, -1])
    begin, end = (reduce(k, (times[c] for c in cells.T)) for k in (np.minimum, np.maximum))
    first = np.searchsorted(ends[1:-1], begin + domain.slack).astype(np.int32)
    last = np.maximum(np.searchsorted(ends[1:-1], end - domain.slack), first)
    order = np.argsort(first, kind="stable").astype(np.int32)
    starts, going_on = np.searchsorted(first[order], np.arange(len(ends))), order[:0]
    before = np.empty(0)
    for i, time in enumerate(ends[1:]):
        inside = np.concatenate([going_on, order[starts[i] : starts[i + 1]]])
        shares, goes_on = np.ones(len(inside)), last[inside] > i
        going_on = inside[goes_on]
        shares[goes_on] = so_far = _share_before(np.sort(times[cells[going_on]], axis=1), time)
        shares[: len(before)] -= before
        before = so_far
        yield inside, shares


def _share_before(times: Array, time: float) -> Array:
    """Return how much of each simplex, whose corners have these rising times, lies before one."""
    shares = (times < time).astype(float)
    for k in range(1, times.shape[1]):  # From that of the sides without the last and the first.
        early, late = times[:, :-k], times[:, k:]
        weights = np.clip((time - early) / np.where(late > early, late - early, 1), 0, 1)
        shares = weights * shares[:, :-1] + (1 - weights) * shares[:, 1:]
    return np.asarray(shares[:, 0])


@once_per_mesh
def _places(domain: Domain) -> tuple[Indices, int]:
    """Number the vertices of this rank and its halo by their x, and count those."""
    keys = np.zeros(len(domain.vertices()), dtype=np.int64)
    for axis, length in zip(domain.vertices().T[:-1], domain.lengths, strict=False):
        ticks = _ticks(domain, axis, _SAME * length)
        keys = keys * len(ticks) + np.searchsorted(ticks, axis, side="right") - 1
    return _numbered(domain, keys)


def _ticks(domain: Domain, values: Array, slack: float) -> Array:
    """Return the least of each cluster of values, over all ranks."""
    every = np.sort(np.concatenate(domain.comm.allgather(np.unique(values))))
    return np.asarray(every[np.diff(every, prepend=-np.inf) > slack])


def _numbered(domain: Domain, keys: Indices) -> tuple[Indices, int]:
    every = distinct(np.concatenate(domain.comm.allgather(distinct(keys))))
    return np.searchsorted(every, keys), len(every)
