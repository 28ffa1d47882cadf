"""Gmsh meshes of bodies, with named materials and walls. They need the gmsh package."""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

import stcontrol as stc


def cored_ball(gmsh: Any) -> None:
    """The unit ball, cut flat below, around a "core". Its walls are "skin" and "base"."""
    shapes = gmsh.model.occ
    ball = shapes.addSphere(0, 0, 0, 1, angle1=-0.7)
    shapes.fragment([(3, ball)], [(3, shapes.addSphere(0.2, 0.1, 0.1, 0.45))])
    shapes.synchronize()
    gmsh.option.setNumber("Mesh.MeshSizeFromPoints", 0)
    core, shell = sorted(gmsh.model.getEntities(3), key=lambda k: shapes.getMass(*k))
    outer = gmsh.model.getBoundary([core, shell], oriented=False)
    base, skin = sorted(outer, key=lambda k: shapes.getMass(*k))
    for name, (dimension, tag) in {
        "core": core,
        "shell": shell,
        "base": base,
        "skin": skin,
    }.items():
        gmsh.model.addPhysicalGroup(dimension, [tag], name=name)


def layered_ball(gmsh: Any, size: float) -> None:
    """A "tumour" within "muscle" and "fat", in metres. Edges of this size shrink towards it."""
    shapes, radii = gmsh.model.occ, {"tumour": 0.015, "muscle": 0.04, "fat": 0.05}
    first, *others = ((3, shapes.addSphere(0, 0, 0, radius)) for radius in radii.values())
    shapes.fragment([first], others)
    shapes.synchronize()
    layers = sorted(gmsh.model.getEntities(3), key=lambda k: shapes.getBoundingBox(*k)[-1])
    for name, (_, tag) in zip(radii, layers, strict=True):
        gmsh.model.addPhysicalGroup(3, [tag], name=name)
    gmsh.option.setNumber("Mesh.MeshSizeFromPoints", 0)
    gmsh.model.mesh.setSizeCallback(lambda *k: size * max(np.linalg.norm(k[2:5]), 0.015) / 0.045)


def box_with_a_hole(gmsh: Any, top: int = 3) -> None:
    """The unit square or cube, with a box's markers. Its round hole has the marker 1."""
    shapes = gmsh.model.occ
    if top == 2:
        box, hole = shapes.addRectangle(0, 0, 0, 1, 1), shapes.addDisk(0.6, 0.45, 0, 0.2, 0.2)
    else:
        box, hole = shapes.addBox(0, 0, 0, 1, 1, 1), shapes.addSphere(0.6, 0.45, 0.5, 0.25)
    ((_, body),), _ = shapes.cut([(top, box)], [(top, hole)])
    shapes.synchronize()
    groups: dict[int, list[int]] = {}
    for _, tag in gmsh.model.getEntities(top - 1):
        centre = np.round(shapes.getCenterOfMass(top - 1, tag)[:top], 6)
        sides = [2 * axis + int(c) + 1 for axis, c in enumerate(centre) if c in (0, 1)]
        groups.setdefault(sides[0] if sides else 1, []).append(tag)
    for marker, tags in groups.items():
        gmsh.model.addPhysicalGroup(top - 1, tags, marker)
    gmsh.model.addPhysicalGroup(top, [body])


@contextmanager
def solid_file(
    shape: Callable[[Any], None], size: float, lengths: Sequence[float] = (1, 1, 1)
) -> Iterator[Path]:
    """Lend the file of a shape, meshed at this size and then stretched. The first rank has it."""
    with tempfile.TemporaryDirectory() as folder:
        path, top = Path(folder, "solid.msh"), len(lengths)
        if fd.COMM_WORLD.rank == 0:
            import gmsh

            gmsh.initialize(readConfigFiles=False, interruptible=False)
            gmsh.option.setNumber("General.Terminal", 0)
            shape(gmsh)
            gmsh.option.setNumber("Mesh.MeshSizeMax", size)
            gmsh.model.mesh.generate(top)
            stretch = np.diag([*lengths, *[1] * (4 - top)])[:3]
            gmsh.model.mesh.affineTransform(stretch.ravel().tolist())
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
