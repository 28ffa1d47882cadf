"""Problems with a capacity, several materials, or coefficients that depend on the state."""

from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import cos, dot, exp, pi, sin, tanh
from solids import layered_ball, solid_file

import stcontrol as stc

TISSUE_J, BURGERS_J = 0.01323, 0.066371  # Of a separate radial code, and Mittelmann's.
VISCOSITY = 0.05


def tissue() -> stc.Problem:
    """Two heaters bring a tumour to 43 °C, in a ball of muscle and fat. All units are SI."""

    def heater(width: float) -> Any:
        return lambda x: exp(-dot(x, x) / (2 * width**2)) / (2 * pi * width**2) ** 1.5

    perfusion = {"tumour": 800, "muscle": 2000, "fat": 600}
    return stc.Problem(
        capacity={"tumour": 3.8e6, "muscle": 3.6e6, "fat": 2.1e6},
        diffusion={"tumour": 0.55, "muscle": 0.5, "fat": 0.2},
        reaction={name: lambda u, w=w: w * (u - 310.15) for name, w in perfusion.items()},
        initial=310.15,
        boundary=stc.Robin(20, 20 * 298.15),
        target=316.15,
        observation_region="tumour",
        control=stc.Actuators([heater(0.008), heater(0.02)], steps=30),
        bounds=(0, 10),
        rho=1e-7,
    )


def tissue_mesh(size: float, first_step: float) -> fd.MeshGeometry:
    """Return its cylinder, with edges of about this size in the fat.

    Most of J comes from the first two minutes, so the steps begin short, and double up to a minute.
    """
    spans = (0, 120, first_step), (120, 300, 2 * first_step), (300, 1801, 60)
    times = np.concatenate([np.arange(start, end, min(step, 60)) for start, end, step in spans])
    with solid_file(partial(layered_ball, size=size), size) as path:
        return stc.cylinder_mesh(path, 1800, times, progress=False)


def burgers() -> stc.Problem:
    """Mittelmann's 5.2-IV, on (0, 1) up to T = 1.58."""
    return stc.Problem(
        diffusion=0.01,
        velocity=lambda u: [u],
        boundary={1: stc.Neumann(), 2: stc.Neumann(reaction=lambda u: 0.01 * u**2)},
        control=stc.WallControl(2, gain=0.01),
        terminal_target=lambda x: (1 - x[0] ** 2) / 2,
        bounds=(0.1, 0.6),
        rho=1e-3,
    )


def cole_hopf(x: Any, t: Any) -> Any:
    """An exact state of Burgers' equation with κ = `VISCOSITY`, on (0, 4) with zero walls."""
    decay = exp(-(pi**2) * VISCOSITY * t)
    return 2 * VISCOSITY * pi * decay * sin(pi * x[0]) / (2 + decay * cos(pi * x[0]))


def free_burgers() -> stc.Problem:
    """The problem whose state for the zero control is that."""
    return stc.Problem(
        diffusion=VISCOSITY,
        velocity=lambda u: [u],
        initial=lambda x: cole_hopf(x, 0),
        target=0,
        rho=1,
    )


# The problems below live on (0, 1) up to T = 1. Their data are written for `lib`, so that a time
# stepper can read them with NumPy.


def shock(lib: Any = fd) -> dict[str, Any]:
    """A viscous shock runs at the speed ½, and should run at half of that."""

    def front(x: Any, t: Any) -> Any:
        return (1 - lib.tanh((x[0] - 0.25 - t / 4) / 0.02)) / 2

    return {
        "diffusion": 1e-3,
        "velocity": lambda u: [u],
        "initial": lambda x: front(x, 0),
        "boundary": {1: stc.Dirichlet(1), 2: stc.Dirichlet(0)},
        "target": front,
        "bounds": (-1, 1),
        "rho": 0.05,
    }


def melting(lib: Any = fd) -> dict[str, Any]:
    """A bar at 290 K should melt in its middle. At 300 K its capacity is 20 times its base."""
    return _warmed(lib) | {"capacity": lambda u: 2 * (1 + 19 * lib.exp(-(((u - 300) / 2) ** 2)))}


def softening(lib: Any = fd) -> dict[str, Any]:
    """The same bar conducts ten times as well at 315 K as at 290 K."""
    return _warmed(lib) | {"diffusion": lambda u: 0.05 * lib.exp(2.302585 * (u - 290) / 25)}


def _warmed(lib: Any) -> dict[str, Any]:
    return {
        "capacity": 2,
        "diffusion": 0.1,
        "initial": 290,
        "boundary": {1: stc.Dirichlet(290), 2: stc.Dirichlet(290)},
        "target": lambda x, t: 290 + 28 * lib.sin(lib.pi * x[0]) ** 2 * lib.sin(2 * t),
        "bounds": (-100, 400),
        "rho": 1e-4,
        "mu": 5e-3,
    }


def moving_target() -> stc.Problem:
    """The paper's sparse moving target, with c and κ that double over the range of its state."""
    laws = {"capacity": lambda u: 1 + 2 * u + u**2, "diffusion": lambda u: 1 + tanh(3 * u) / 1.2}
    return stc.examples.moving_target().replace(**laws)
