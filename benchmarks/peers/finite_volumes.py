"""A time stepper for c(u) ∂t u + β(u) ∂ₓu − ∂ₓ(κ(u) ∂ₓu) = z, which shares no code with ours.

It takes the enthalpy H = ∫ c du as its unknown, and differences of the flux ∫ β du − κ ∂ₓu, so it
conserves heat however sharp a peak or a shock is. Its explicit steps are as short as they must be.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import cumulative_trapezoid

Array = NDArray[np.float64]
_CONTROL_STEPS = 1000


def objective(data: Mapping[str, Any], control: Callable[[Array, Array], Array], n: int) -> float:
    """Return J on n cells of (0, 1) up to T = 1, for a problem's keywords with Dirichlet walls.

    `control` gives z at the times × places.
    """
    x, times = ((np.arange(k) + 0.5) / k for k in (n, _CONTROL_STEPS))
    z, targets = control(x, times), data["target"]([x], times[:, None])
    left, right = (data["boundary"][marker].value for marker in (1, 2))
    u = _value(data["initial"], [x]) + 0 * x
    low, high = min(u.min(), targets.min()), max(u.max(), targets.max())
    grid = np.linspace(low - (high - low) / 2, high + (high - low) / 2, 20_001)
    capacity, diffusion = (
        _value(data.get(k, 1), grid) + 0 * grid for k in ("capacity", "diffusion")
    )
    speed = data["velocity"](grid)[0] if "velocity" in data else 0 * grid
    enthalpy, potential, flow = (
        cumulative_trapezoid(k, grid, initial=0) for k in (capacity, diffusion, speed)
    )
    parts = int(np.ceil(3 * n**2 * np.max(diffusion / capacity) / _CONTROL_STEPS))
    distances = np.diff([0, *x, 1])
    heat, total = np.interp(u, grid, enthalpy), 0.0
    for force, target in zip(z, targets, strict=True):
        before = u
        for _ in range(parts):
            wide = np.concatenate([[left], u, [right]])
            carried = np.interp(wide, grid, flow)
            flux = (carried[1:] + carried[:-1]) / 2
            flux -= np.diff(np.interp(wide, grid, potential)) / distances
            heat += (force - n * np.diff(flux)) / (parts * _CONTROL_STEPS)
            u = np.interp(heat, enthalpy, grid)
        assert grid[0] < u.min() and u.max() < grid[-1], "u has left the table of its laws"
        total += np.mean(((u + before) / 2 - target) ** 2) / 2 / _CONTROL_STEPS
    return float(total + np.mean(data["rho"] / 2 * z**2 + data.get("mu", 0) * np.abs(z)))


def _value(datum: Any, argument: Any) -> Any:
    return datum(argument) if callable(datum) else datum
