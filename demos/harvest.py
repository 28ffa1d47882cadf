"""Fish along a coast, for the most catch less the cost of the effort. There is no target."""

import argparse

from common import checked_output, say
from firedrake import conditional

import stcontrol as stc

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--n", type=int, default=64, help="steps along the coast (default 64)")
args = checked_output(parser, "harvest")
if args.n < 1:
    parser.error(f"--n {args.n}: must be at least 1")

problem = stc.Problem(
    reaction=lambda u: -u * (1 - u),  # The stock grows logistically,
    diffusion=0.01,
    boundary={1: stc.Neumann(), 2: stc.Robin(0.05)},  # and some of it leaves at the open end.
    initial=lambda x: conditional(x[0] < 0.5, 0.6, 0.1),
    # The effort z catches z u, and J counts that catch as a gain.
    control=stc.CellControl(gain=lambda u: -u, linear_cost=lambda u: -u),
    rho=0.5,
    mu=lambda x, t: 0.05 + 0.3 * x[0],  # The harbour is at x = 0.
    bounds=(0, 1),
)
solution = stc.solve(problem, stc.box_mesh((args.n, 2 * args.n), lengths=(1,), final_time=10))
say(solution)
solution.plot(args.output)
say(f"The picture is {args.output}")
