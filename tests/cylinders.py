"""Meshes with levels of time, in SI units, for the tests of the scheme "causal"."""

import tempfile
from functools import cache

import firedrake as fd
import numpy as np
from cases import lump, once

import stcontrol as stc
from stcontrol.mesh.arrays.simplices import Simplices
from stcontrol.mesh.parallel.scatter import scatter

LENGTH, TIMES = 0.1, [0, 5, 10, 40, 100, 300, 330, 600]
STEEL = {"capacity": 3.6e6, "diffusion": 40}
_FOLDER = tempfile.TemporaryDirectory()


@cache
def by_gmsh(d):
    """The file of an ellipse or of a cylinder, whose wall has the marker 1."""

    def write():
        import gmsh

        gmsh.initialize(interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeMax", LENGTH / (8 if d == 2 else 4))
        shapes, radius = gmsh.model.occ, LENGTH / 2
        if d == 2:
            shapes.addDisk(radius, 0, 0, radius, 0.7 * radius)
        else:
            shapes.addCylinder(0, 0, 0, LENGTH, 0, 0, radius)
        shapes.synchronize()
        for k in (d - 1, d):
            gmsh.model.addPhysicalGroup(k, [tag for _, tag in gmsh.model.getEntities(k)], 1)
        gmsh.model.mesh.generate(d)
        gmsh.write(path := f"{_FOLDER.name}/body{d}.msh")
        gmsh.finalize()
        return path

    return once(write)


def body(name, times=TIMES, comm=fd.COMM_WORLD):
    """A cylinder over "rod", "plate", "block", "gmsh 2" or "gmsh 3". All have a wall marked 1."""
    if name.startswith("gmsh"):
        return stc.cylinder_mesh(by_gmsh(int(name[-1])), times[-1], times, comm=comm)
    d, n = {"rod": (1, 18), "plate": (2, 6), "block": (3, 3)}[name]
    mesh = stc.cylinder_mesh(lump(n, d, comm), times[-1], times)
    mesh.coordinates.dat.data[:, :-1] *= LENGTH
    return mesh


def moving(mesh, speed=1.0):
    """Let Ω grow by half, and drift by this many lengths."""
    points = mesh.coordinates.dat.data
    share = points[:, -1:] / TIMES[-1]
    points[:, :-1] = points[:, :-1] * (1 + share / 2) + speed * LENGTH * share
    return mesh


def without_columns(n, comm=fd.COMM_WORLD):
    """A unit square whose levels have n and n + 1 steps in turn."""
    rows = [np.linspace(0, 1, n + 1 + k % 2) for k in range(n + 1)]
    firsts, cells = np.cumsum([0, *map(len, rows)]), []
    for k in range(n):
        i = j = 0
        while i + j < len(rows[k]) + len(rows[k + 1]) - 2:
            below, above = firsts[k] + i, firsts[k + 1] + j
            is_below = j == len(rows[k + 1]) - 1 or (
                i < len(rows[k]) - 1 and rows[k][i + 1] <= rows[k + 1][j + 1]
            )
            cells.append([below, above, below + 1 if is_below else above + 1])
            i, j = i + is_below, j + (not is_below)
    points = np.vstack([np.column_stack([x, 0 * x + k / n]) for k, x in enumerate(rows)])
    arrays = Simplices(points, np.sort(cells).astype(fd.utils.IntType), {}, {})
    return scatter(arrays if comm.rank == 0 else None, comm).mesh


def times_of(function):
    return function.function_space().mesh().coordinates.dat.data_ro[:, -1]


def extremes(function):
    """The least and the largest value, over all ranks."""
    values, comm = function.dat.data_ro, function.comm
    return min(comm.allgather(values.min(initial=np.inf))), max(comm.allgather(values.max()))


def at_an_end(value, mesh, time):
    """The integral over Ω at the first or the last time."""
    *_, t = fd.SpatialCoordinate(mesh)
    return fd.assemble(fd.conditional(abs(t - time) < 1e-6, value, 0) * fd.ds(degree=5))
