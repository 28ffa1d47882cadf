"""Problems that observe a wall or sensors."""

from typing import Any

import firedrake as fd
import numpy as np
from firedrake import cos, exp, pi

import stcontrol as stc
from problems.further_controls import Known

CENTRE = 0.3, 0.55  # Of the true source, whose mass is 1.
POINTS = [(x, y) for x in (0.7, 0.9) for y in np.linspace(0.25, 0.75, 6)]


def kiln() -> Known:
    """Heinkenschloss's kiln: one wall is heated, and the other observed. J is a separate code's."""

    def source(x: Any, t: Any) -> Any:
        wave = exp(-t) * cos(pi * x[0])
        return (2 * pi**2 - 6) * wave + pi**2 * exp(-2 * t) - (2 * pi**2 + 1) * wave**2

    problem = stc.Problem(
        capacity=lambda u: 4 + u,
        diffusion=lambda u: 4 - u,
        source=source,
        initial=lambda x: 2 + cos(pi * x[0]),
        boundary={1: stc.Robin(1), 2: stc.Neumann()},
        control=stc.WallControl(1),
        costs=[stc.Cost(lambda u, x, t: (u - 2 + exp(-t)) ** 2 / 2, wall=2)],
        bounds=(0, 0.1),
        rho=1e-3,
    )
    return Known(problem, (1,), 0.5, 3.855e-5)


def river(**changes: Any) -> stc.Problem:
    """A stream along x₁ carries what a steady source z ≥ 0 lets into the unit square."""
    return stc.Problem(
        diffusion=0.02,
        velocity=(1, 0),
        boundary={1: stc.Dirichlet(), 2: stc.Neumann(), 3: stc.Neumann(), 4: stc.Neumann()},
        control=stc.CellControl(steady=True),
        bounds=(0, None),
        **{"rho": 1e-3} | changes,
    )


def spill(x: Any) -> Any:
    """The true source."""
    return 200 / pi * exp(-200 * ((x[0] - CENTRE[0]) ** 2 + (x[1] - CENTRE[1]) ** 2))


def readings(n: int = 64, seed: int = 0) -> stc.Sensors:
    """Return 40 readings of twelve sensors, from a mesh of n steps, with 1 % of noise."""
    problem = river(target=0, source=lambda x, t: spill(x)).replace(control=None, bounds=(0, 0))
    found, times = (
        stc.solve(problem, stc.box_mesh(n, progress=False), progress=False),
        np.linspace(0, 1, 40),
    )
    values = found.at_points(POINTS, times)
    values += 0.01 * values.max() * np.random.default_rng(seed).standard_normal(values.shape)
    return stc.Sensors(POINTS, times, values)


def mass_and_centre(solution: stc.Solution) -> tuple[float, Any]:
    """Return those of a steady source over a time of 1."""
    z = solution.control
    *x, _ = fd.SpatialCoordinate(z.function_space().mesh())
    mass, *moments = (fd.assemble(z * k * fd.dx) for k in (1, *x))
    return mass, np.array(moments) / mass
