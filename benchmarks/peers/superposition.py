"""The peer for a few heaters: factorise once, superpose the responses, and solve a QP.

P1 on Ω with Crank and Nicolson's steps, CHOLMOD's factors, all right sides in one solve, and DAQP
with rows for the limit as they break. It solves the limb of demos/hyperthermia.py.
"""

import itertools
from pathlib import Path
from typing import Any, NamedTuple

import daqp
import firedrake as fd
import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc
from numpy.typing import NDArray

Array = NDArray[np.float64]
_TUMOUR, _MUSCLE, _FAT, _SKIN = 1, 2, 3, 4  # Gmsh's tags.
_ROWS = 60  # So many are added in a round.


class Limb(NamedTuple):
    """The matrices and loads on Ω, for u less the blood's temperature."""

    mass: Any
    stiffness: Any
    observed: Any
    loads: Array
    is_healthy: NDArray[np.bool_]


def assembled(path: Path, demo: Any) -> Limb:
    """Read the mesh, and assemble. The last load is that of the air."""
    mesh = fd.Mesh(str(path), reorder=False)
    space, cells = fd.FunctionSpace(mesh, "P", 1), fd.FunctionSpace(mesh, "DG", 0)
    u, v, x = fd.TrialFunction(space), fd.TestFunction(space), fd.SpatialCoordinate(mesh)
    capacity, diffusion, perfusion = (fd.Function(cells) for _ in range(3))
    is_healthy = np.zeros(space.dim(), dtype=bool)
    for tag, name in (_TUMOUR, "tumour"), (_MUSCLE, "muscle"), (_FAT, "fat"):
        own = mesh.cell_subset(tag).indices
        rows = cells.cell_node_list[own, 0]
        capacity.dat.data[rows] = demo.problem.capacity[name]
        diffusion.dat.data[rows] = demo.problem.diffusion[name]
        perfusion.dat.data[rows] = demo.perfusion[name]
        is_healthy[space.cell_node_list[own]] |= tag != _TUMOUR

    def matrix(form: Any) -> Any:
        csr = fd.assemble(form).petscmat.getValuesCSR()[::-1]
        return scipy.sparse.csr_array(csr, shape=(space.dim(),) * 2)

    transport = diffusion * fd.dot(fd.grad(u), fd.grad(v)) + perfusion * u * v
    tests = fd.TestFunction(fd.VectorFunctionSpace(mesh, "P", 1, dim=len(demo.PLACES)))
    shapes = fd.as_vector([demo.heater(place)(x) for place in demo.PLACES])
    heaters = fd.assemble(fd.dot(shapes, tests) * fd.dx(degree=4)).dat.data_ro
    air = fd.assemble(20 * (demo.AIR - demo.BLOOD) * v * fd.ds(_SKIN)).dat.data_ro
    return Limb(
        matrix(capacity * u * v * fd.dx),
        matrix(transport * fd.dx + 20 * u * v * fd.ds(_SKIN)),
        matrix(u * v * fd.dx(_TUMOUR)),
        np.column_stack([heaters, air]),
        is_healthy,
    )


def responses(limb: Limb, step: float, steps: int, length: int) -> Array:
    """Return levels × nodes × loads. The heaters are on for `length` steps, and the air for all."""
    left, right = (limb.mass + k * step / 2 * limb.stiffness for k in (1, -1))
    solver = PETSc.KSP().create(PETSc.COMM_SELF)
    csr = left.indptr, left.indices, left.data
    solver.setOperators(PETSc.Mat().createAIJ(left.shape, csr=csr, comm=PETSc.COMM_SELF))
    solver.setType("preonly")
    solver.pc.setType("cholesky")
    solver.pc.setFactorSolverType("cholmod")
    given, found = (PETSc.Mat().createDense(limb.loads.shape, comm=PETSc.COMM_SELF) for _ in "ab")
    given.assemble(), found.assemble()
    states, is_air = np.zeros((steps + 1, *limb.loads.shape)), np.eye(limb.loads.shape[1])[-1]
    for n in range(steps):
        on = np.maximum(is_air, n < length)
        given.getDenseArray()[:] = right @ states[n] + step * on * limb.loads
        solver.matSolve(given, found)
        states[n + 1] = found.getDenseArray()
    solver.destroy()
    return states


def optimise(path: Path, demo: Any, steps: int, intervals: int = 12) -> tuple[float, Array, Array]:
    """Return J, the schedule, and the temperature at each level."""
    limb, step, length = assembled(path, demo), demo.DURATION / steps, steps // intervals
    states = responses(limb, step, steps, length)
    pulses, free = states[..., :-1], states[..., -1]
    ages = np.maximum(np.arange(steps + 1)[:, None] - length * np.arange(intervals), 0)
    count, seen = intervals * pulses.shape[2], np.flatnonzero(limb.observed.diagonal())
    mass, misses = limb.observed[seen][:, seen], free[:, seen] + demo.BLOOD - demo.WANTED
    hessian, gradient = demo.problem.rho * step * length * np.eye(count), np.zeros(count)
    near, constant = pulses[:, seen], 0.0
    columns = (np.column_stack([*near[own], miss]) for own, miss in zip(ages, misses, strict=True))
    for first, last in itertools.pairwise(columns):  # That is exact for a line in time.
        for weight, own in (step / 4, first + last), (step / 12, last - first):
            products = weight * own.T @ (mass @ own)
            hessian += products[:-1, :-1]
            gradient += products[-1, :-1]
            constant += products[-1, -1] / 2
    healthy = np.flatnonzero(limb.is_healthy)
    rows, room = np.zeros((0, count)), np.zeros(0)
    by_age = pulses.transpose(0, 2, 1).reshape(-1, pulses.shape[1])
    while True:
        upper = np.append(np.full(count, demo.problem.bounds[1]), room)
        lower = np.append(np.zeros(count), np.full(len(room), -1e30))
        scale = 1 / np.abs(hessian).max()
        q = daqp.solve(scale * hessian, scale * gradient, rows, upper, lower)[0]
        mixture = np.zeros((steps + 1, steps + 1, pulses.shape[2]))
        np.add.at(mixture, (np.arange(steps + 1)[:, None], ages), q.reshape(intervals, -1))
        u = free + mixture.reshape(steps + 1, -1) @ by_age
        excess = u[:, healthy] - (demo.LIMIT - demo.BLOOD)
        broken = np.flatnonzero(excess > 1e-4)
        if not len(broken):
            value = constant + gradient @ q + q @ hessian @ q / 2
            return float(value), q.reshape(intervals, -1), u + demo.BLOOD
        worst = broken[np.argsort(excess.ravel()[broken])[-_ROWS:]]
        levels, nodes = np.divmod(worst, len(healthy))
        new = pulses[ages[levels], healthy[nodes, None]].reshape(len(worst), count)
        rows = np.vstack([rows, new])
        room = np.append(room, demo.LIMIT - demo.BLOOD - free[levels, healthy[nodes]])
