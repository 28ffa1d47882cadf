"""Solve on however many MPI ranks there are, and print what every rank saw as JSON."""

import json

import firedrake as fd
from cases import rod, solve

import stcontrol as stc
from stcontrol.mesh.jitter import jitter


def error(problem, **options):
    try:
        solve(problem, stc.box_mesh(8, (1,)), **options)
    except (stc.InputError, stc.ConvergenceError) as raised:
        return type(raised).__name__
    return None


walls = {1: stc.Dirichlet(), 2: stc.Dirichlet()}
box = solve(stc.examples.moving_target(), stc.box_mesh(14), scheme="paper", rtol=1e-10)
jittered = jitter(stc.box_mesh(12, (1,)), 12)
refined = solve(rod(rho=1e-8, boundary=walls), jittered, refinements=1, rtol=1e-10)
mixed = rod(boundary={1: stc.Dirichlet(1), 2: stc.Robin(2, 1)})
reports = [
    stc.verification.verify(mixed, jittered, scheme=scheme, progress=False)
    for scheme in ("consistent", "paper")
]
seen = {
    "verified": [report.passed for report in reports],
    "gap": reports[1]["paper's gradient"].measured,
    "objectives": [box.objective, refined.objective],
    "errors": [
        error(rod(target=lambda x, t: fd.sqrt(x[0] + t - 0.1))),  # NaN on one rank alone
        error(rod(boundary={1: stc.Dirichlet()})),
        error(rod(), max_iterations=1),
    ],
}
everyone = fd.COMM_WORLD.gather(seen)
if fd.COMM_WORLD.rank == 0:
    print(json.dumps(everyone))
