"""Example 1 of the paper: follow two bumps, with and without the cost that makes z sparse."""

from dataclasses import replace
from typing import Any

from common import draw_comparison, parse_arguments, say
from firedrake import exp

import stcontrol as stc

args = parse_arguments(__doc__, "moving_target")


def target(x: Any, t: Any) -> Any:
    """One bump early near (0.2, 0.2), and one late near (0.7, 0.7)."""
    early = (x[0] - 0.2) ** 2 + (x[1] - 0.2) ** 2 + (t - 0.2) ** 2
    late = (x[0] - 0.7) ** 2 + (x[1] - 0.7) ** 2 + (t - 0.9) ** 2
    return exp(-20 * early) + exp(-20 * late)


sparse = stc.Problem(
    target=target,
    reaction=lambda u: u * (u - 0.25) * (u + 1),
    rho=1e-4,
    mu=4e-3,
    bounds=(-10, 20),
)

say(f"Building the mesh with n = {args.n}.")
mesh = stc.box_mesh(args.n)
solutions = {}
for name, problem in (("sparse", sparse), ("nonsparse", replace(sparse, mu=0))):
    say(f"\nMoving target, {name} (mu = {problem.mu:g})")
    solutions[name] = stc.solve(problem, mesh, scheme=args.scheme)
    say(solutions[name])

draw_comparison(args.output, f"Moving target, n = {args.n}", solutions)
