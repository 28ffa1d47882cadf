"""Heat a tumour to 43 °C with five heaters, and keep all other tissue below 41 °C, in SI units.

The limb is a Gmsh solid of three materials. This needs the gmsh package: pip install ".[gmsh]".
"""

import argparse
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from common import checked_output, say, write_solid
from firedrake import COMM_WORLD, as_vector, dot, exp, pi
from matplotlib.figure import Figure

import stcontrol as stc

TUMOUR = np.array([0.014, 0.008, 0])  # m
PLACES = TUMOUR + 0.007 * np.array([(0, 0, 0), (1, 0, 1), (-1, 0, 1), (0, 1, -1), (0, -1, -1)])
BLOOD, AIR, LIMIT, WANTED, DURATION = 310.15, 298.15, 314.15, 316.15, 1200  # K and s


def limb(gmsh: Any, size: float) -> None:
    """Build muscle in a sleeve of fat. Edges shrink to 0.4 of their size at the tumour."""
    shapes = gmsh.model.occ
    sleeve, core = ((3, shapes.addCylinder(0, 0, -0.04, 0, 0, 0.08, r)) for r in (0.05, 0.04))
    shapes.fragment([sleeve], [core, (3, shapes.addSphere(*TUMOUR, 0.016))])
    shapes.synchronize()
    parts = sorted(gmsh.model.getEntities(3), key=lambda k: shapes.getBoundingBox(*k)[3])
    for name, (_, tag) in zip(("tumour", "muscle", "fat"), parts, strict=True):
        gmsh.model.addPhysicalGroup(3, [tag], name=name)
    walls: dict[str, list[int]] = {"skin": [], "ends": []}
    for _, surface in gmsh.model.getBoundary(parts, oriented=False):
        is_end = abs(shapes.getCenterOfMass(2, surface)[2]) > 0.03
        walls["ends" if is_end else "skin"].append(surface)
    for name, surfaces in walls.items():
        gmsh.model.addPhysicalGroup(2, surfaces, name=name)
    gmsh.model.mesh.setSizeCallback(
        lambda *k: size * np.clip(np.linalg.norm(k[2:5] - TUMOUR) / 0.04, 0.4, 1)
    )


def heater(place: Any, width: float = 0.006) -> Any:
    """Return the power density of one watt."""

    def density(x: Any) -> Any:
        r = x - as_vector(place)
        return exp(-dot(r, r) / (2 * width**2)) / (2 * pi * width**2) ** 1.5

    return density


perfusion = {"tumour": 800, "muscle": 2000, "fat": 600}  # W/m³K
problem = stc.Problem(
    capacity={"tumour": 3.8e6, "muscle": 3.6e6, "fat": 2.1e6},
    diffusion={"tumour": 0.55, "muscle": 0.5, "fat": 0.2},
    reaction={name: lambda u, w=w: w * (u - BLOOD) for name, w in perfusion.items()},
    initial=BLOOD,
    boundary={"skin": stc.Robin(20, 20 * AIR), "ends": stc.Neumann()},
    target=WANTED,
    observation_region="tumour",
    state_bounds=(None, {"muscle": LIMIT, "fat": LIMIT}),
    control=stc.Actuators([heater(place) for place in PLACES], steps=12),
    bounds=(0, 1.5),
    rho=1e-6,
)


def mesh_of(n: int) -> Any:
    """Return the mesh with 2n steps in time. Its edges are at most 0.16/n metres long."""
    with tempfile.TemporaryDirectory() as folder:
        write_solid(path := Path(folder, "limb.msh"), partial(limb, size=0.16 / n), 0.16 / n, 0)
        return stc.cylinder_mesh(path, DURATION, 2 * n)


def draw(solution: stc.Solution, path: Path) -> None:
    """Draw the schedule, and three planes through the tumour."""
    figure = Figure(figsize=(14, 3.6), layout="constrained")
    first, *others = figure.subplots(1, 4)
    stc.plotting.schedule(solution, first).set(xlabel="$t$, s", ylabel="power, W")
    for ax, (t, axis) in zip(others, ((200, 2), (DURATION, 2), (DURATION, 1)), strict=True):
        options = {"limits": (304, 318), "contours": [LIMIT], "colorbar": ax is others[-1]}
        stc.plotting.cut(solution.state, t, ax, plane=(f"x{axis + 1}", TUMOUR[axis]), **options)
    figure.suptitle("The temperature in kelvin. The line is the limit for healthy tissue, 41 °C.")
    if COMM_WORLD.rank == 0:
        figure.savefig(path, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=12, help="half the steps in time (default 12)")
    args = checked_output(parser, "hyperthermia")
    if args.n < 4:
        parser.error(f"--n {args.n}: must be at least 4")
    solution = stc.solve(problem, mesh_of(args.n))
    say(solution)
    middle = solution.at_points([TUMOUR], [DURATION])[0, 0]
    say(f"In the end the middle of the tumour has {middle - 273.15:.1f} °C")
    draw(solution, args.output)
    say(f"\nThe picture is {args.output}")
