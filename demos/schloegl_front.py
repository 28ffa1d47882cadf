"""Stop a front of the Schlögl equation, which left alone would sweep across Ω."""

import argparse

from common import checked_output, say
from firedrake import COMM_WORLD, assemble, dx, exp
from matplotlib.figure import Figure

import stcontrol as stc

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--n", type=int, default=100, help="steps in time, and half of those in space")
parser.add_argument("--speed", type=float, default=0, help="the speed that the front is to have")
args = checked_output(parser, "schloegl_front")
if args.n < 1:
    parser.error(f"--n {args.n}: must be at least 1")

problem = stc.Problem(
    reaction=lambda u: u * (u - 0.25) * (u - 1),  # u = 1 invades u = 0 at the speed 0.354
    initial=lambda x: 1 / (1 + exp((x[0] - 15) / 2**0.5)),
    target=lambda x, t: 1 / (1 + exp((x[0] - 15 - args.speed * t) / 2**0.5)),
    boundary=stc.Neumann(),
    rho=1,
    mu=0.05,
    bounds=(-0.2, 0.2),
)
mesh = stc.box_mesh((2 * args.n, args.n), lengths=(60,), final_time=60)
free = stc.simulate(problem, mesh, control=0)
solution = stc.solve(problem, mesh)
say(solution)
say(f"With no control J is {assemble((free - solution.target) ** 2 / 2 * dx):.4g}")

figure = Figure(figsize=(12, 4.2), layout="constrained")
figure.suptitle("A Schlögl front. The control is exactly zero where it is grey.")
limits = stc.plotting.common_limits(free, solution.state)
left, middle, right = figure.subplots(1, 3)
stc.plotting.cut(free, ax=left, title="free state", limits=limits)
stc.plotting.cut(solution.state, ax=middle, title="controlled state", limits=limits)
stc.plotting.cut(solution.control, ax=right, title="control")
if COMM_WORLD.rank == 0:
    figure.savefig(args.output, dpi=100)
say(f"The picture is {args.output}")
