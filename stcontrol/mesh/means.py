"""The mean over each simplex of a function that may be far narrower than they are, or may jump.

The rules are lattices with equal weights. They are symmetric, so that no result depends on the
order of the corners. Simplices on which two of them disagree get one of twice the order.
"""

import itertools
import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .arrays.simplices import Array, Indices, distinct
from .domain import Domain
from .slabs import place_keys

# Two rules agree on a simplex if they differ by this share of its mean, or of the overall mean.
_AGREED = 1e-3
# The first rule has about this share of the points that a later one may have.
_FIRST = 0.1
_HIGHEST_ORDER, _POINTS_AT_ONCE = 512, 2**15


class Simplices(NamedTuple):
    """The `corners` of each, and their `measures`. Each stands for so many `copies` of a layer.

    Those that differ only in time can stand for each other, if the function does not depend on it.
    """

    corners: Array
    measures: Array
    copies: Array


def means(
    domain: Domain,
    simplices: Simplices,
    function: Callable[[Array], Array],
    budget: float,
    *,
    at_once: bool = False,
) -> tuple[Array, float]:
    """Return the means, and by what share of ∫ |function| they may be wrong.

    The function takes an array of axes × points, on all ranks together. No rule but the two lowest
    takes more points than the `budget`. It gets all of a rule's `at_once` if each call is dear.
    """
    (corners, measures, copies), comm = simplices, domain.comm

    def fits(order: int, chosen: Indices, share: float = 1) -> bool:
        points = math.comb(order + corners.shape[1] - 1, order) * copies[chosen].sum()
        return order <= _HIGHEST_ORDER and comm.allreduce(points) <= share * budget + 0.5

    def by_lattice(order: int, chosen: Indices) -> Array:
        rule = _lattice(corners.shape[1], order)
        return by_rule(domain, corners[chosen], function, rule, at_once=at_once) / len(rule)

    order = 1
    chosen: Indices = np.arange(len(corners))
    while fits(2 * order, chosen, _FIRST):
        order *= 2
    found, doubts = by_lattice(order // 2, chosen), np.zeros(len(corners))
    while True:
        finer = by_lattice(order, chosen)
        doubts[chosen], found[chosen] = np.abs(finer - found[chosen]), finer
        doubt, size, extent = comm.allreduce(
            np.array([measures @ doubts, measures @ np.abs(found), measures.sum()])
        )
        if not np.isfinite(size) or (size and doubt <= _AGREED * size):
            break
        if size:  # A narrow part that one simplex has found may lie in its neighbours too.
            is_unsure = doubts > _AGREED * np.maximum(np.abs(found), size / extent)
            chosen = _with_neighbours(domain, corners, is_unsure)
        if not fits(order := 2 * order, chosen):
            break
    return found, float(doubt / size) if size else 0.0


def by_rule(
    domain: Domain,
    corners: Array,
    function: Callable[[Array], Array],
    rule: Array,
    *,
    at_once: bool = False,
) -> Array:
    """Return the sums by a rule, which has for each point a weight and then its barycentrics."""
    most, found = max(domain.comm.allgather(len(corners))), np.empty(len(corners))
    step = max(most if at_once else _POINTS_AT_ONCE // len(rule), 1)
    for first in range(0, most, step):
        own = corners[first : first + step].transpose(2, 0, 1)
        points = (own @ rule[:, 1:].T).reshape(len(own), -1) + domain.nudge[:, None]
        found[first : first + step] = function(points).reshape(-1, len(rule)) @ rule[:, 0]
    return found


@cache
def _lattice(corners: int, order: int) -> Array:
    """Return the Lagrange points of this order, drawn in so that quadratics come out exact."""
    if not order:
        return np.array([[1, *[1 / corners] * corners]])
    bars = np.array(list(itertools.combinations(range(order + corners - 1), corners - 1)))
    counts = np.diff(bars, prepend=-1, append=order + corners - 1) - 1
    points = (counts - order / corners) / math.sqrt(order * (order + corners)) + 1 / corners
    return np.column_stack([np.ones(len(points)), points])


def _with_neighbours(domain: Domain, corners: Array, flags: NDArray[np.bool_]) -> Indices:
    """Return the simplices that have a corner at the same x as a flagged one has."""
    keys = place_keys(domain, corners.reshape(-1, corners.shape[2])).reshape(corners.shape[:2])
    flagged = np.concatenate(domain.comm.allgather(distinct(keys[flags].ravel())))
    return np.flatnonzero(np.isin(keys, flagged).any(axis=1))
