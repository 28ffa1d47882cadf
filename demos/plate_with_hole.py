"""Move a warm spot around the hole of a plate, on an unstructured Gmsh mesh of space and time.

This needs the gmsh package: pip install ".[gmsh]".
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any

from common import checked_output, draw_comparison, say, write_solid
from firedrake import cos, exp, pi, sin

import stcontrol as stc


def plate(gmsh: Any) -> None:
    """Build the unit square less a disc, times (0, 1), and name its two walls."""
    shapes = gmsh.model.occ
    box, hole = shapes.addBox(0, 0, 0, 1, 1, 1), shapes.addCylinder(0.5, 0.5, 0, 0, 0, 1, 0.15)
    [(_, body)], _ = shapes.cut([(3, box)], [(3, hole)])
    shapes.synchronize()
    walls: dict[str, list[int]] = {"rim": [], "hole": []}
    for _, surface in gmsh.model.getEntities(2):
        x1, x2, t = shapes.getCenterOfMass(2, surface)
        if 0.1 < t < 0.9:  # The faces at the first and the last time need no group.
            walls["hole" if abs(x1 - 0.5) + abs(x2 - 0.5) < 0.1 else "rim"].append(surface)
    for name, surfaces in walls.items():
        gmsh.model.addPhysicalGroup(2, surfaces, name=name)
    gmsh.model.addPhysicalGroup(3, [body], name="plate")


def write_mesh(path: Path, size: float) -> None:
    """Mesh it, with edges of this length."""
    write_solid(path, plate, size)


def target(x: Any, t: Any) -> Any:
    """A spot that goes once around the hole."""
    centre = 0.5 + 0.3 * cos(2 * pi * t), 0.5 + 0.3 * sin(2 * pi * t)
    return exp(-50 * ((x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2))


problem = stc.Problem(
    target=target,
    initial=lambda x: target(x, 0),
    reaction=lambda u: u**3,
    boundary={"rim": stc.Robin(alpha=1), "hole": stc.Neumann()},
    rho=1e-5,
    mu=5e-4,
    bounds=(-40, 80),
)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=32, help="edges are 1/n long (default 32)")
    args = checked_output(parser, "plate_with_hole")
    if args.n < 4:
        parser.error(f"--n {args.n}: must be at least 4")

    say(f"Meshing with edges of length 1/{args.n}")
    with tempfile.TemporaryDirectory() as folder:
        write_mesh(path := Path(folder, "plate.msh"), 1 / args.n)
        mesh = stc.read_mesh(path)
    solution = stc.solve(problem, mesh)
    say(solution)
    draw_comparison(args.output, "Plate with a hole", {"sparse": solution})
