"""Warm the seat of a bearing in a steel housing to 80 °C, for a shrink fit, in SI units.

The housing is a Gmsh solid, so Q has four dimensions. The heat may go anywhere but into the seat,
and the sparse optimum says where. This needs the gmsh package: pip install ".[gmsh]".
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any

from common import checked_output, say, write_solid
from firedrake import min_value

import stcontrol as stc

CAPACITY, CONDUCTIVITY, TO_THE_AIR = 3.6e6, 45, 25  # J/m³K, W/mK and W/m²K
ROOM, WANTED, DURATION = 293.15, 353.15, 120  # K, K and s


def housing(gmsh: Any) -> None:
    """Build a boss with a bore on a foot, and name the seat around the bore and both walls."""
    shapes = gmsh.model.occ

    def around_the_axle(radius: float) -> list[tuple[int, int]]:
        return [(3, shapes.addCylinder(0, 0.045, 0, 0, 0, 0.03, radius))]

    foot = [(3, shapes.addBox(-0.06, 0, -0.01, 0.12, 0.016, 0.05))]
    body, _ = shapes.fuse(foot, around_the_axle(0.036))
    body, _ = shapes.fragment(body, around_the_axle(0.022))
    shapes.cut(body, around_the_axle(0.015))
    shapes.synchronize()
    seat, rest = sorted(gmsh.model.getEntities(3), key=lambda k: shapes.getMass(*k))
    gmsh.model.addPhysicalGroup(3, [seat[1]], name="seat")
    gmsh.model.addPhysicalGroup(3, [rest[1]], name="housing")
    walls: dict[str, list[int]] = {"bench": [], "air": []}
    for _, surface in gmsh.model.getBoundary([seat, rest], oriented=False):
        walls["air" if shapes.getCenterOfMass(2, surface)[1] > 1e-6 else "bench"].append(surface)
    for name, surfaces in walls.items():
        gmsh.model.addPhysicalGroup(2, surfaces, name=name)


# The equation is divided by the capacity, so the control is a heating in K/s.
problem = stc.Problem(
    diffusion=CONDUCTIVITY / CAPACITY,
    initial=ROOM,
    boundary={
        "bench": stc.Dirichlet(ROOM),
        "air": stc.Robin(TO_THE_AIR / CAPACITY, TO_THE_AIR / CAPACITY * ROOM),
    },
    target=lambda x, t: ROOM + (WANTED - ROOM) * min_value(2 * t / DURATION, 1),
    observation_region="seat",
    control_region="housing",
    rho=1,
    mu=3,
    bounds=(0, 4),
)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=16, help="steps in time, and across the boss")
    args = checked_output(parser, "heated_body")
    if args.n < 4:
        parser.error(f"--n {args.n}: must be at least 4")

    with tempfile.TemporaryDirectory() as folder:
        write_solid(path := Path(folder, "housing.msh"), housing, 0.072 / args.n)
        mesh = stc.cylinder_mesh(path, DURATION, args.n)
    solution = stc.solve(problem, mesh)
    say(solution)
    top, bottom = solution.at_points([(0, 0.062, 0.015), (0, 0.028, 0.015)], [DURATION])[0]
    say(f"In the end the seat has {top - 273.15:.1f} °C at its top and {bottom - 273.15:.1f} below")
    solution.plot(args.output)
    say(f"\nThe picture is {args.output}")
