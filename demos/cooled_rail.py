"""Cool a rail from 1170 K to an even 800 K by four sprays. All units are SI."""

import argparse
from typing import Any

import numpy as np
from common import checked_output, say
from firedrake import MeshGeometry, RectangleMesh, conditional, exp

import stcontrol as stc

DURATION, STEPS = 240, 12


def section(n: int) -> MeshGeometry:
    """Return the mesh of the rail's foot, web and head."""
    mesh = RectangleMesh(n, 4 * n, 1, 0.17)
    x, y = mesh.coordinates.dat.data.T
    heights, widths = (
        0.17 * np.array([0, 1, 3, 11, 13, 16]) / 16,
        [0.14, 0.14, 0.02, 0.02, 0.07, 0.07],
    )
    x[:] = (x - 0.5) * np.interp(y, heights, widths)
    return mesh


def between(low: float, high: float) -> Any:
    """Return the shape of a spray that wets the wall between two heights."""
    return lambda x: conditional(abs(x[1] - (low + high) / 2) < (high - low) / 2, 1, 0)


problem = stc.Problem(
    capacity=lambda u: 7850 * (450 + 0.25 * (u - 293) + 600 * exp(-(((u - 1000) / 50) ** 2))),
    diffusion=lambda u: 52 - 0.028 * (u - 293),
    initial=1170,
    boundary=stc.Neumann(reaction=lambda u: 0.8 * 5.67e-8 * (u**4 - 293**4)),
    terminal_target=800,
    control=stc.Actuators(  # z is a coefficient of heat transfer, in W/m²K.
        [
            between(-1, 0.031875),
            between(0.031875, 0.116875),
            between(0.116875, 0.1699),
            between(0.1699, 1),
        ],
        steps=8,
        wall=[1, 2, 3, 4],
        gain=lambda u: 293 - u,
    ),
    bounds=(0, 1000),
    rho=1e-7,
)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--n", type=int, default=STEPS, help=f"steps across the rail (default {STEPS})"
    )
    args = checked_output(parser, "cooled_rail")
    if args.n < 1:
        parser.error(f"--n {args.n}: must be at least 1")
    solution = stc.solve(problem, stc.cylinder_mesh(section(args.n), DURATION, 8 * args.n))
    say(solution)
    solution.plot(args.output)
    say(f"The picture is {args.output}")
