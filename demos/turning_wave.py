"""Example 2 of the paper: turn a wave, with and without the cost that makes z sparse."""

from dataclasses import replace
from typing import Any

from common import draw_comparison, parse_arguments, say
from firedrake import cos, exp, min_value, pi, sin, sqrt

import stcontrol as stc

args = parse_arguments(__doc__, "turning_wave")


def target(x: Any, t: Any) -> Any:
    """A band between two steep fronts, which turns by 90 degrees until t = 0.75."""
    angle = 2 * pi / 3 * min_value(0.75, t)
    back = cos(angle) * (1 / 3 - x[0]) + sin(angle) * (1 / 3 - x[1])
    front = cos(angle) * (x[0] - 2 / 3) + sin(angle) * (x[1] - 2 / 3)
    return 1 / (1 + exp(70 * back / sqrt(2))) + 1 / (1 + exp(70 * front / sqrt(2))) - 1


sparse = stc.Problem(
    target=target,
    initial=lambda x: target(x, 0),
    reaction=lambda u: u * (u - 0.25) * (u + 1),
    boundary=stc.Neumann(),
    rho=1e-6,
    mu=1e-4,
    bounds=(-100, 100),
)

say(f"Building the mesh with n = {args.n}.")
mesh = stc.box_mesh(args.n)
solutions = {}
for name, problem in (("sparse", sparse), ("nonsparse", replace(sparse, mu=0))):
    say(f"\nTurning wave, {name} (mu = {problem.mu:g})")
    solutions[name] = stc.solve(problem, mesh, scheme=args.scheme)
    say(solutions[name])

draw_comparison(args.output, f"Turning wave, n = {args.n}", solutions)
