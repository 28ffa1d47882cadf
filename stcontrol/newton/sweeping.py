"""Solve the causal state equation for a given control, by Newton's method on each slab in turn."""

import math

import numpy as np

from ..optimality.unknowns import Array
from .interface import Slabs
from .settings import SETTINGS


@np.errstate(all="ignore")
def sweep(slabs: Slabs) -> tuple[Array, float]:
    """Return the state to round-off, and the time up to which it was found.

    A slab first tries the matrix of the one before, which for a linear equation is mostly its own.
    """
    for slab, time in enumerate(slabs.levels[:-1]):
        if not (_solve(slabs, slabs.open(slab), has_matrix=slab > 0) or _relax(slabs, slab)):
            return slabs.state.copy(), float(time)
    return slabs.state.copy(), float(slabs.levels[-1])


def _relax(slabs: Slabs, slab: int) -> bool:
    """Return whether a slab was solved whose step is so long that growth folds its equation.

    As in Eyre's convex splitting the matrix leaves the growth out, which leads to a stable state.
    """
    u = slabs.open(slab)
    for _ in range(SETTINGS.slab_steps):
        residual = slabs.residual(u)
        slabs.linearise(without_growth=True)
        if (change := slabs.solve(-residual)) is None:
            return False
        u = u + slabs.restrained(change)
    return _solve(slabs, u, has_matrix=False)


def _solve(slabs: Slabs, u: Array, *, has_matrix: bool) -> bool:
    """Return whether the open slab was solved. A matrix is kept while its steps shrink fast."""

    def norm(array: Array, units: Array = slabs.sizes) -> float:
        scaled = array / units
        return float(np.sqrt(slabs.comm.allreduce(np.dot(scaled, scaled))))

    residual, last = slabs.residual(u), math.inf
    noise = SETTINGS.window_noise * norm(slabs.offset) / 100
    for _ in range(SETTINGS.slab_steps):
        if not (before := norm(residual, slabs.forces)):
            return True
        if not math.isfinite(before):
            return False
        if is_fresh := not has_matrix:
            slabs.linearise()
        if (change := slabs.solve(-residual)) is None:
            if is_fresh:
                return False
            has_matrix = False
            continue
        size, scale = norm(change), norm(u + change)
        step = slabs.restrained(change)
        growth = SETTINGS.slab_growth if norm(step - change) else 1
        for length in 0.5 ** np.arange(SETTINGS.window_halvings if is_fresh else 1):
            moved = slabs.residual(u + length * step)
            if (after := norm(moved, slabs.forces)) < growth * before:
                break
        else:
            slabs.residual(u)
            if is_fresh or size <= SETTINGS.slab_change * scale + noise:
                return size <= SETTINGS.slab_noise * scale + 1e3 * noise
            has_matrix = False
            continue
        u, residual = u + length * step, moved
        rate = max(after / before, size / last)
        if size * min(rate, 1) <= SETTINGS.slab_change * scale + noise:
            return True
        has_matrix, last = rate < SETTINGS.chord_rate, size
    return False
