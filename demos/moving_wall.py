"""Keep a substance in one place while a piston squeezes its chamber and lets go again.

The chamber is 0 < x₁ < width(t), 0 < x₂ < 1. One mesh holds it at all times, with no remeshing.
"""

import argparse
from typing import Any

import numpy as np
from common import checked_output, draw_comparison, say
from firedrake import exp, pi, sin

import stcontrol as stc

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--n", type=int, default=24, help="steps along each axis (default 24)")
args = checked_output(parser, "moving_wall")
if args.n < 1:
    parser.error(f"--n {args.n}: must be at least 1")
STROKE = 0.5


def wall_speed(x: Any, t: Any) -> Any:
    """The derivative of width(t) = 1 − STROKE sin² πt."""
    return -STROKE * pi * sin(2 * pi * t)


def target(x: Any, t: Any) -> Any:
    """A spot on an even level."""
    return 0.5 + 0.5 * exp(-30 * ((x[0] - 0.25) ** 2 + (x[1] - 0.5) ** 2))


mesh = stc.box_mesh(args.n)
points = mesh.coordinates.dat.data
points[:, 0] *= 1 - STROKE * np.sin(np.pi * points[:, 2]) ** 2

closed = stc.Neumann()
problem = stc.Problem(
    target=target,
    initial=0.5,
    diffusion=0.2,
    # Nothing crosses a wall that moves outwards at the speed V if n·κ∇u + V u = 0.
    boundary={1: closed, 2: stc.Robin(alpha=wall_speed), 3: closed, 4: closed},
    rho=1e-4,
    mu=1e-3,
    bounds=(-10, 10),
)
solution = stc.solve(problem, mesh)
say(solution)
draw_comparison(args.output, "A moving wall", {"sparse": solution}, times=(0.1, 0.3, 0.5, 0.8))
