"""A reference for the state of the turning wave, extrapolated from two meshes graded in time.

The state has layers of about √ρ = 0.001 at t = 0, at ¾ where the wave stops, and at 1. A box with
equal steps does not resolve them. On graded ones the error at the vertices goes as h², so
Richardson's rule removes its leading term. A quintic spline then removes the error of interpolating
linearly between the vertices.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import NdBSpline, make_interp_spline
from scipy.stats import qmc

Array = NDArray[np.float64]


def sample_points() -> Array:
    """Return fixed points that fill the cube evenly."""
    return np.asarray(qmc.Sobol(3, seed=0).random(2**17))


def graded(s: Array) -> Array:
    """Return the times for equally spaced s in [0, 1]. s = ⅔ gives t = ¾."""
    early, late = np.minimum(1.5 * s, 1), np.maximum(3 * s - 2, 0)
    waves = np.sin(2 * np.pi * np.array([early, late])) / (2 * np.pi)
    return np.asarray(0.75 * (early - 0.6 * waves[0]) + 0.25 * (late - 0.9 * waves[1]))


def extrapolated(coarse: Array, fine: Array) -> Array:
    """Return the reference at the sample points, from the vertex values for n and 2n."""
    correction, points = _spline((fine[::2, ::2, ::2] - coarse) / 3), sample_points()
    s = np.linspace(0, 1, 300_001)
    points[:, 2] = np.interp(points[:, 2], graded(s), s)
    return np.asarray(_spline(fine)(points) + correction(points))


def distance(first: Array, second: Array) -> float:
    """Return the L² distance of two functions from their values at the sample points."""
    return float(np.sqrt(np.mean((first - second) ** 2)))


def _spline(grid: Array) -> NdBSpline:
    """Interpolate along each axis in turn. Each turn moves its axis to the front."""
    for _ in range(3):
        line = make_interp_spline(np.linspace(0, 1, len(grid)), grid, min(5, len(grid) - 1), axis=2)
        grid = line.c
    return NdBSpline(3 * (line.t,), np.ascontiguousarray(grid), line.k)
