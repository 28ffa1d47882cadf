"""A problem and a mesh for each kind of control."""

import firedrake as fd
import numpy as np
from cases import rod

import stcontrol as stc


def bump(centre):
    return lambda x: fd.exp(-fd.Constant(30) * (x[0] - fd.Constant(centre)) ** 2)


RADIATING = stc.Robin(1, 0.3, reaction=lambda u: u**3)
WALL = {"boundary": RADIATING, "control": stc.WallControl([1, 2], gain=lambda x, t: 1 + x[0] * t)}
HEATERS = {"control": stc.Actuators([bump(0.2), bump(0.5), bump(0.95)], steps=7), "mu": 3e-3}
KINDS = {
    "wall": WALL | {"bounds": (-2, 3)},
    "actuators": HEATERS | {"rho": 1e-4},
    "space": {"sparsity": "space", "mu": 0.015},
    "time": {"sparsity": "time", "mu": 0.015},
    "wall in time": WALL | {"sparsity": "time", "mu": 0.02},
    "actuators in space": HEATERS | {"rho": 1e-4, "sparsity": "space", "mu": 5e-3},
}


def posed(kind, **changes):
    return rod(**{"initial": 0.3} | KINDS[kind] | changes)


def mesh_for(kind, n=8, d=1, comm=fd.COMM_WORLD):
    """No box: jittered, or a graded cylinder for the kinds that need one."""
    if kind in ("wall", "actuators", "actuators in space") and d == 1:
        mesh = stc.box_mesh(n, (1,), comm=comm)
        x, t = mesh.coordinates.dat.data.T
        x[:], t[:] = x + 0.2 * x * t**2, t + 0.4 / n * np.sin(9 * x + 1) * np.sin(np.pi * t)
        return mesh
    base = fd.UnitIntervalMesh(n, comm=comm) if d == 1 else fd.UnitSquareMesh(n, n, comm=comm)
    base.coordinates.dat.data[:] **= 1.3
    return stc.cylinder_mesh(base, 1, np.linspace(0, 1, n + 1) ** 1.2)


def tissue(**changes):
    """Three heaters in 0.1 m of tissue, in SI units and kelvin, for 30 intervals."""
    capacity = 3.6e6

    def heater(centre):
        return lambda x: 2e4 / capacity * fd.exp(-((x[0] - centre) ** 2) / (2 * 0.012**2))

    settings = {
        "diffusion": 0.5 / capacity,
        "reaction": lambda u: 2000 / capacity * (u - 310),
        "initial": 310,
        "boundary": stc.Dirichlet(310),
        "target": 316,
        "observation_region": lambda x, t: abs(x[0] - 0.048) < 0.012,
        "control": stc.Actuators([heater(k) for k in (0.035, 0.05, 0.065)], steps=30),
        "bounds": (0, 10),
        "rho": 1e-5,
    }
    return stc.Problem(**settings | changes)
