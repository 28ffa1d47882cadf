"""Replay a schedule of Tissue's two heaters by finite volumes in the radius, exactly in time."""

from typing import Any

import numpy as np
import scipy.linalg

SHELLS, STEPS = 400, 20  # The materials meet on faces of the shells. An interval has so many steps.
BLOOD, AIR, WANTED = 310.15, 298.15, 316.15


def replay(amplitudes: Any, times: Any, rho: float) -> tuple[float, float]:
    """Return J, and the highest temperature outside the tumour."""
    faces = np.linspace(0, 0.05, SHELLS + 1)
    r, h, volumes = (faces[1:] + faces[:-1]) / 2, faces[1], 4 * np.pi / 3 * np.diff(faces**3)
    layer = np.searchsorted([0.015, 0.04], r)
    c, kappa, w = np.array([[3.8e6, 3.6e6, 2.1e6], [0.55, 0.5, 0.2], [800, 2000, 600]])[:, layer]
    links = 4 * np.pi * faces[1:-1] ** 2 * 2 / (h / kappa[1:] + h / kappa[:-1])
    skin = np.eye(SHELLS)[-1] * 4 * np.pi * faces[-1] ** 2 / (1 / 20 + h / 2 / kappa[-1])
    jumps = np.diff(np.eye(SHELLS), axis=0)
    matrix = jumps.T @ (links[:, None] * jumps) + np.diag(w * volumes + skin)
    widths = np.array([[0.008], [0.02]])
    shapes = np.exp(-(r**2) / (2 * widths**2)) / (2 * np.pi * widths**2) ** 1.5
    rates, modes = scipy.linalg.eigh(matrix, np.diag(c * volumes))

    u, objective, highest, inside = np.zeros(SHELLS), 0.0, -np.inf, np.count_nonzero(layer == 0)
    for length, powers in zip(np.diff(times), amplitudes, strict=True):
        steady = modes.T @ (volumes * (powers @ shapes) + skin * (AIR - BLOOD)) / rates
        decay = np.exp(-np.outer(np.linspace(0, length, STEPS + 1), rates))
        states = (steady + decay * (modes.T @ (c * volumes * u) - steady)) @ modes.T
        misfits = (states[:, :inside] + BLOOD - WANTED) ** 2 @ volumes[:inside] / 2
        objective += np.trapezoid(misfits, dx=length / STEPS) + rho / 2 * length * powers @ powers
        beside = slice(inside - 1, inside + 1)
        border = states[:, beside] @ kappa[beside] / kappa[beside].sum()
        u, highest = states[-1], max(highest, border.max(), states[:, inside:].max())
    return float(objective), float(highest + BLOOD)
