"""Problems with fronts, long horizons and slow diffusion, as the field publishes them.

The values come from a separate time-stepping code on finer and finer grids. This file needs only
the public interface, so that it also runs on earlier revisions.
"""

from dataclasses import dataclass, replace
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import cos, exp, pi, sqrt, tanh

import stcontrol as stc


@dataclass(frozen=True)
class Published:
    """A problem with a box that resolves it. `free` is J for the zero control, and `least` J."""

    problem: stc.Problem
    steps: tuple[int, ...]
    lengths: tuple[float, ...]
    duration: float
    free: float | None = None
    least: float | None = None

    def mesh(self, finer: float = 1) -> fd.MeshGeometry:
        """Return the box, with so many times the steps."""
        steps = tuple(round(finer * n) for n in self.steps)
        return stc.box_mesh(steps, self.lengths, self.duration, progress=False)


def schloegl(u: Any) -> Any:
    """Return Schlögl's reaction."""
    return u * (u - 0.25) * (u - 1)


def allen_cahn(u: Any) -> Any:
    """Return the reaction of Allen and Cahn."""
    return u**3 - u


def _closed(**terms: Any) -> stc.Problem:
    return stc.Problem(boundary=stc.Neumann(), **terms)


def _front(x: Any, t: Any = None) -> Any:
    return 1 / (1 + exp((x[0] - 15) / 2**0.5))


def _band(mu: float, steps: tuple[int, ...], least: float) -> Published:
    problem = _closed(
        reaction=schloegl,
        initial=lambda x: (tanh((x[0] - 70 / 3) / 2**0.5) - tanh((x[0] - 140 / 3) / 2**0.5)) / 2,
        target=0,
        observation_region=lambda x, t: t > 10,
        rho=0.1,
        mu=mu,
        bounds=(-100, 100),
    )
    return Published(problem, steps, (70,) * (len(steps) - 1), 20, least=least)


def _disc(x: Any, centre: float) -> Any:
    return tanh((0.25 - sqrt((x[0] - centre) ** 2 + (x[1] - 0.5) ** 2)) / 0.045)


_FRONT = _closed(
    reaction=schloegl, initial=_front, target=_front, rho=1, mu=0.05, bounds=(-0.2, 0.2)
)
_SEPARATION = _closed(
    diffusion=1e-3,
    reaction=allen_cahn,
    initial=lambda x: 0.05 * cos(3 * pi * x[0]),
    target=lambda x, t: cos(2 * pi * x[0]),
    rho=1,
    mu=0.1,
    bounds=(-0.1, 0.1),
)
_INVASION = _closed(
    reaction=allen_cahn,
    initial=lambda x: exp(-(x[0] ** 2) / 4),
    target=0,
    rho=1,
    mu=0.3,
    bounds=(-0.1, 0),
)
_DISC = _closed(
    diffusion=1e-3,
    reaction=allen_cahn,
    initial=lambda x: _disc(x, 0.4),
    target=lambda x, t: _disc(x, 0.6),
    rho=0.1,
    mu=0.05,
    bounds=(-0.3, 0.3),
)
PLUME = stc.Problem(
    diffusion=1e-3,
    velocity=(1, 0.2),
    source=lambda x, t: 10 * exp(-200 * ((x[0] - 0.2) ** 2 + (x[1] - 0.5) ** 2)),
    boundary={1: stc.Dirichlet(), 2: stc.Neumann(), 3: stc.Dirichlet(), 4: stc.Neumann()},
    target=0,
    rho=1e-3,
    mu=0.01,
    bounds=(-5, 0),
    control_region=lambda x, t: abs(x[0] - 0.5) < 1 / 8,
)
_SLOW_WAVE, _SLOW_TARGET = (
    replace(example(), diffusion=1e-3)
    for example in (stc.examples.turning_wave, stc.examples.moving_target)
)

PUBLISHED = {
    "Front": Published(_FRONT, (200, 100), (60,), 60, 242.6, 1.351),
    "Separation": Published(_SEPARATION, (128, 96), (1,), 12, 6.068, 0.6536),
    "Invasion": Published(_INVASION, (200, 150), (50,), 15, 97.9, 82.4),
    "Band, μ = 0": _band(0, (140, 80), 0.2055),
    "Band, μ = 0.1": _band(0.1, (140, 80), 2.570),
    "Band, μ = 1": _band(1, (140, 80), 19.22),
    "Band, d = 2, μ = 0": _band(0, (32, 32, 32), 70 * 0.2055),
    "Band, d = 2, μ = 0.1": _band(0.1, (32, 32, 32), 70 * 2.570),
    "Band, d = 2, μ = 1": _band(1, (32, 32, 32), 70 * 19.22),
    "Disc": Published(_DISC, (64, 64, 112), (1, 1), 20, 5.073, 0.778),
    "Slow wave": Published(_SLOW_WAVE, (32, 32, 32), (1, 1), 1, least=1.669478e-4),
    "Slow target": Published(_SLOW_TARGET, (64, 64, 64), (1, 1), 1, least=1.665325e-3),
    "Plume": Published(PLUME, (32, 32, 32), (1, 1), 1),
}


def nucleus() -> Published:
    """Return the stopping problem of Buchholz, Engel, Kammann and Tröltzsch."""
    problem = _closed(
        reaction=lambda u: u**3 / 3 - u,
        initial=lambda x: fd.conditional(abs(x[0] - 10) < 1, 1.2 * 3**0.5, 0),
        target=0,
        rho=1e-6,
    )
    case = Published(problem, (200, 100), (20,), 5)
    state = stc.simulate(problem, case.mesh(), 0, progress=False)
    x, t = state.function_space().mesh().coordinates.dat.data_ro.T
    grid = state.dat.data_ro[np.lexsort((t, x))].reshape(201, 101).copy()
    grid[:, 51:] = grid[:, 50, None]
    axes = np.linspace(0, 20, 201), np.linspace(0, 5, 101)
    return replace(case, problem=replace(problem, target=stc.Sampled(grid, axes)))


def spiral() -> Published:
    """Return the spiral of demos/fitzhugh_nagumo.py, which forms before t = 0."""
    rest = -0.983193
    problem = _closed(
        components=2,
        reaction=lambda u: [u[0] ** 3 / 3 - u[0] + u[1], 0.1 * (0.5 * u[1] - u[0] - 0.65)],
        diffusion=[1, 0],
        initial=[
            lambda x: rest + 0.7 * (1 - tanh(x[0] - 20)) * (1 - tanh(x[1] - 20)),
            lambda x: rest - rest**3 / 3 + 0.75 * (1 - tanh((x[0] - 15) / 3)),
        ],
        target=[rest, None],
        observation_region=lambda x, t: t > 18,
        rho=1,
        mu=0.1,
        bounds=(-1, 1),
    )
    case = Published(problem, (56, 56, 56), (40, 40), 24)
    before = case.mesh()
    before.coordinates.dat.data[:, -1] -= case.duration
    initial = stc.simulate(problem, before, 0, progress=False)
    return replace(case, problem=replace(problem, initial=initial))
