"""Gmsh meshes of bodies, with named materials and walls. They need the gmsh package."""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import firedrake as fd

import stcontrol as stc


def cored_ball(gmsh: Any) -> None:
    """The unit ball, cut flat below, around a "core". Its walls are "skin" and "base"."""
    shapes = gmsh.model.occ
    ball = shapes.addSphere(0, 0, 0, 1, angle1=-0.7)
    shapes.fragment([(3, ball)], [(3, shapes.addSphere(0.2, 0.1, 0.1, 0.45))])
    shapes.synchronize()
    core, shell = sorted(gmsh.model.getEntities(3), key=lambda k: shapes.getMass(*k))
    outer = gmsh.model.getBoundary([core, shell], oriented=False)
    base, skin = sorted(outer, key=lambda k: shapes.getMass(*k))
    for name, (dimension, tag) in {"core": core, "shell": shell, "base": base, "skin": skin}.items():
        gmsh.model.addPhysicalGroup(dimension, [tag], name=name)


@contextmanager
def solid_file(shape: Callable[[Any], None], size: float, scale: float = 1) -> Iterator[Path]:
    """Lend the file of a shape that is so much larger. Only the first MPI rank has it."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "solid.msh")
        if fd.COMM_WORLD.rank == 0:
            import gmsh

            gmsh.initialize(readConfigFiles=False, interruptible=False)
            options = {"MeshSizeMin": size, "MeshSizeMax": size, "ScalingFactor": scale, "Binary": 1}
            gmsh.option.setNumber("General.Terminal", 0)
            for name, value in options.items():
                gmsh.option.setNumber(f"Mesh.{name}", value)
            shape(gmsh)
            gmsh.model.mesh.generate(3)
            gmsh.write(str(path))
            gmsh.finalize()
        yield fd.COMM_WORLD.bcast(path)


def ball_mesh(size: float, final_time: float, steps: int | Sequence[float]) -> fd.MeshGeometry:
    """Return the cylinder over the `cored_ball`."""
    with solid_file(cored_ball, size) as path:
        return stc.cylinder_mesh(path, final_time, steps, progress=False)


def ball_problem(**changes: Any) -> stc.Problem:
    """Return a problem in which the shell's control warms the core, with data on both walls."""
    settings = {
        "target": lambda x, t: 300 + 2 * fd.sin(3 * t + x[0]),
        "initial": lambda x: 300 + x[2],
        "reaction": lambda u: (u - 300) ** 3,
        "boundary": {
            "base": stc.Dirichlet(lambda x, t: 300 + x[2] + t * x[0]),
            "skin": stc.Robin(2, lambda x, t: 600 + x[1]),
        },
        "observation_region": "core",
        "control_region": "shell",
        "rho": 1e-3,
        "mu": 2e-2,
        "bounds": (-5, 15),
    }
    return stc.Problem(**settings | changes)
