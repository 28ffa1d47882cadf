"""Solve the state equation for a given control, by marching through windows of time.

Newton's method on all of Q moves a front by about its width in each step. Within a few time steps
a front has not gone that far, so each window needs only a few small steps.
"""

import math

import numpy as np

from ..optimality.unknowns import Array
from .interface import Windows
from .settings import SETTINGS


@np.errstate(all="ignore")
def march(windows: Windows, earlier: Array | None = None) -> tuple[Array, float]:
    """Return the state, and the time up to which it was found.

    What a window's free end does to an `earlier` result is made up for. So the state of the whole
    equation is a fixed point, which each march comes closer to.
    """
    whole: Array | float = 0.0
    if earlier is not None:
        windows.open(windows.first, math.inf, earlier)
        whole = windows.residual(earlier)
    u, time = windows.initial, windows.first
    while time < windows.last:
        step = windows.step_at(time)
        for span in SETTINGS.spans:
            end = time + span * step
            guess, defect = windows.open(time, end, u), None
            if earlier is not None:
                defect = windows.residual(earlier) - np.where(windows.is_free, whole, 0)
            if (found := _solve(windows, guess, defect)) is not None:
                break
        else:
            break
        is_done = end > windows.last - 1e-6 * step
        u, time = found, windows.last if is_done else (time + end) / 2
    return u, time


def _solve(windows: Windows, u: Array, defect: Array | None) -> Array | None:
    """Run Newton's method on the open window, with steps that lower the residual."""

    def norm(array: Array, units: Array = windows.forces) -> float:
        scaled = array / units
        return float(np.sqrt(windows.comm.allreduce(np.dot(scaled, scaled))))

    sizes = windows.sizes
    small = SETTINGS.window_change if defect is None else SETTINGS.window_change_again
    shift = 0 if defect is None else defect
    residual = windows.residual(u) - shift
    noise = SETTINGS.window_noise * norm(windows.is_free * windows.offset, sizes)
    for _ in range(SETTINGS.window_steps):
        if not np.isfinite(before := norm(residual)):
            return None
        if not before:
            return u
        if (change := windows.solve(-residual)) is None:
            return None
        if norm(change, sizes) <= small * norm(np.where(windows.is_free, u, 0), sizes) + noise:
            return u + change
        for length in 0.5 ** np.arange(SETTINGS.window_halvings):
            if norm(residual := windows.residual(u + length * change) - shift) < before:
                break
        else:
            return None
        u = u + length * change
    return None
