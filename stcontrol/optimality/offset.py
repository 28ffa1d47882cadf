"""The offset g of a component: a state that its data suggest. The solver's unknown is u − g.

Zero is no natural value of a temperature in kelvin. Measured from g, every size that the solver
judges is that of the signal, and no digits are spent on what all the data have in common.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ..mesh.domain import Domain
from .measured import Flags
from .unknowns import Array

# What varies over Q is an offset if it leaves less than this share of the data's range. A smaller
# one costs Newton's method nothing, and a constant keeps the forms simpler.
_LEFT = 1 / 30
# Data that were computed from each other differ by about this share of their size.
ROUND_OFF = 64 * float(np.finfo(float).eps)


class Known(NamedTuple):
    """What one datum says of u: its `values` at all owned vertices, and `where` they hold."""

    where: Flags
    values: Array

    @classmethod
    def of(cls, where: Flags | bool, values: Array) -> "Known":
        """Leave out the values that are not finite, which other checks report if they matter."""
        return cls(where & np.isfinite(values), values)


def level(domain: Domain, given: Sequence[Known]) -> float:
    """Return the median of the most uniform of the initial and the wall values."""
    spans = [span(domain, [datum]) for datum in given]
    widths = [high - low if high >= low else np.inf for low, high in spans]
    if np.isinf(least := min(widths)):
        return 0.0
    noise = ROUND_OFF * max(abs(end) for ends in spans for end in ends if np.isfinite(end))
    chosen = next(i for i, width in enumerate(widths) if width <= least + noise)
    where, values = given[chosen]
    return _median(domain.comm, values[where], *spans[chosen])


def trend(domain: Domain, known: Sequence[Known], profile: float | Array = 0.0) -> Array | None:
    """Return `profile` plus an affine function of (x, t), if that is nearly all there is to u."""
    low, high = span(domain, known)
    if not high - low > ROUND_OFF * max(abs(low), abs(high)):
        return None
    basis = np.ones((domain.dimension + 2, domain.owned))
    np.divide((domain.owned_vertices() - domain.lower).T, domain.lengths[:, None], out=basis[1:])
    normal = np.zeros((len(basis), len(basis) + 1))
    for where, values in known:
        rows, rest = basis[:, where], (values - profile - low)[where]
        normal += np.column_stack([rows @ rows.T, rows @ rest])
    normal = domain.comm.allreduce(normal)
    # Without a datum at a later time the slope in time is open, and this makes it zero.
    weights = np.linalg.lstsq(normal[:, :-1], normal[:, -1], rcond=1e-12)[0]
    fit = profile + (low + weights @ basis)
    left = max(map(abs, span(domain, known, fit)))
    return fit if left < _LEFT * (high - low) else None


def span(domain: Domain, known: Sequence[Known], base: float | Array = 0.0) -> tuple[float, float]:
    """Return the least and the largest of all values less `base`, over all ranks."""
    rests = [(values - base)[where] for where, values in known]
    low = min((rest.min(initial=np.inf) for rest in rests), default=np.inf)
    high = max((rest.max(initial=-np.inf) for rest in rests), default=-np.inf)
    lows, highs = zip(*domain.comm.allgather((low, high)), strict=True)
    return float(min(lows)), float(max(highs))


def _median(comm: MPI.Comm, values: Array, low: float, high: float) -> float:
    """Bisect, so that no rank needs the values of another."""
    half, enough = comm.allreduce(len(values)) / 2, 1e-12 * (high - low)
    while high - low > enough and low < (middle := (low + high) / 2) < high:
        if comm.allreduce(np.count_nonzero(values <= middle)) >= half:
            high = middle
        else:
            low = middle
    return float(comm.allreduce(values[values >= low].min(initial=high), op=MPI.MIN))
