"""Ask where heaters should go, put one at each such place, and find their schedule."""

import argparse
from dataclasses import replace
from typing import Any

import numpy as np
import scipy
from common import checked_output, say
from firedrake import COMM_WORLD, conditional, exp
from matplotlib.figure import Figure
from matplotlib.patches import Circle

import stcontrol as stc

RADIUS = 0.1

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--n", type=int, default=32, help="steps along each axis (default 32)")
args = checked_output(parser, "placed_heaters")
if args.n < 12:
    parser.error(f"--n {args.n}: the heaters need at least 12")


def warm(x: Any, t: Any) -> Any:
    """Three spots are to be warm, one after the other."""
    spots = (0.25, 0.3, 0.25), (0.75, 0.35, 0.5), (0.45, 0.75, 0.75)
    return sum(exp(-30 * ((x[0] - a) ** 2 + (x[1] - b) ** 2 + (t - c) ** 2)) for a, b, c in spots)


def places(solution: stc.Solution) -> list[Any]:
    """Return the centre of each connected part of Ω on which the control acts."""
    cuts = [solution.at_time(t) for t in np.linspace(0.05, 0.95, 10)]
    cells = np.concatenate([cut.points[cut.cells[cut.control != 0]] for cut in cuts]).mean(axis=1)
    weights = np.concatenate([cut.control[cut.control != 0] for cut in cuts])
    pairs = scipy.spatial.KDTree(cells).query_pairs(1.5 / args.n, output_type="ndarray").T
    links = scipy.sparse.coo_array((np.ones(pairs.shape[1]), pairs), shape=2 * [len(cells)])
    count, parts = scipy.sparse.csgraph.connected_components(links, directed=False)
    centres = [np.average(cells, axis=0, weights=weights * (parts == k)) for k in range(count)]
    return sorted(centres, key=tuple)


def disc(a: float, b: float) -> Any:
    """Return the shape of a heater."""
    return lambda x: conditional((x[0] - a) ** 2 + (x[1] - b) ** 2 < RADIUS**2, 1, 0)


mesh = stc.box_mesh(args.n)
problem = stc.Problem(target=warm, diffusion=0.2, rho=1e-5, bounds=(0, 60), sparsity="space")
placed = stc.solve(replace(problem, mu=0.25 * stc.critical_mu(problem, mesh)), mesh)
say(placed)

centres = places(placed)
heaters = stc.Actuators([disc(*centre) for centre in centres])
built = stc.solve(replace(problem, control=heaters, sparsity="spacetime", rho=1e-6, mu=1e-4), mesh)
say(built)
say("Heaters at", ", ".join(f"({a:.2f}, {b:.2f})" for a, b in centres))

figure = Figure(figsize=(13, 7), layout="constrained")
figure.suptitle("Three heaters. The control is exactly zero where it is grey.")
grid = figure.subplot_mosaic("abc;sss")
for name, t in zip("abc", (0.22, 0.47, 0.72), strict=True):
    stc.plotting.cut(placed.control, t, grid[name], title=f"sparse in space, t = {t}")
    for j, centre in enumerate(centres):
        grid[name].add_patch(Circle(centre, RADIUS, fill=False, color=f"C{j}", linewidth=2))
stc.plotting.schedule(built, grid["s"], title="the schedule of the heaters in those circles")
if COMM_WORLD.rank == 0:
    figure.savefig(args.output, dpi=100)
say(f"The picture is {args.output}")
