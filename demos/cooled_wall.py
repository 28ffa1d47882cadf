"""Cool a hot slab through its long sides, evenly and with as little spray as will do."""

import argparse

from common import checked_output, say
from firedrake import exp

import stcontrol as stc

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--n", type=int, default=24, help="steps across the slab (default 24)")
args = checked_output(parser, "cooled_wall")
if args.n < 1:
    parser.error(f"--n {args.n}: must be at least 1")

radiating = stc.Neumann(reaction=lambda u: 0.05 * u**4)
problem = stc.Problem(
    initial=lambda x: 1 + exp(-4 * (x[0] - 0.6) ** 2),  # one end is hotter
    target=lambda x, t: 1.3 - 0.7 * t,
    diffusion=0.3,
    boundary={1: stc.Neumann(), 2: stc.Neumann(), 3: radiating, 4: radiating},
    control=stc.WallControl([3, 4], gain=-1),  # z is the heat that the spray takes away
    rho=1e-3,
    mu=4e-3,
    bounds=(0, 1),
)
mesh = stc.box_mesh((2 * args.n, args.n, 2 * args.n), lengths=(2, 1))
solution = stc.solve(problem, mesh)
say(solution)
solution.plot(args.output)
say(f"The picture is {args.output}")
